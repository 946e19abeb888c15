from pathlib import Path

import pytest

from forestseg.errors import UserError
from forestseg.results.folder import check_output_folder, read_summary, staged, write_summary


def save(folder, text, names):
    with staged(folder, [], overwrite=True) as new:
        for name in names:
            (new / name).parent.mkdir(exist_ok=True)
            (new / name).write_text(text)
        write_summary({"format_version": 1, "run": text}, new)


def contents(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*") if path.is_file()}


def test_a_new_result_removes_the_old_ones_files_and_no_others(tmp_path):
    save(tmp_path, "old", ["trees.csv", "lai.tif", "trees/tree_1.laz"])
    for name in ("notes.txt", "branches.csv", "trees/photo.jpg"):
        (tmp_path / name).write_text("the user's")
    save(tmp_path, "new", ["trees.csv"])
    assert set(contents(tmp_path)) == {
        "trees.csv",
        "summary.json",
        "notes.txt",
        "branches.csv",
        "trees/photo.jpg",
    }
    assert contents(tmp_path)["trees.csv"] == "new"


@pytest.mark.parametrize("moves", range(6))
def test_an_interruption_at_any_rename_leaves_the_old_result(tmp_path, monkeypatch, moves):
    save(tmp_path, "old", ["trees.csv", "lai.tif"])
    before, replace, done = contents(tmp_path), Path.replace, []

    def interrupted(source, target):
        replace(source, target)
        if tmp_path in (source.parent, target.parent):
            done.append(source)
            if len(done) == moves + 1:
                raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save(tmp_path, "new", ["trees.csv", "stems.csv"])
    assert contents(tmp_path) == before


def test_an_input_is_protected_under_any_of_its_names(tmp_path):
    save(tmp_path / "out", "old", ["points.laz"])
    (tmp_path / "link.laz").symlink_to(tmp_path / "out" / "points.laz")
    with pytest.raises(UserError, match="never overwritten"):
        check_output_folder(tmp_path / "out", [tmp_path / "link.laz"], overwrite=True)


@pytest.mark.parametrize(
    ("content", "advice"), [('{"format_version": 2}', "upgrade"), ("[]", "not written by"), ("{", "damaged")]
)
def test_a_summary_that_is_newer_or_damaged_is_refused(tmp_path, content, advice):
    (tmp_path / "summary.json").write_text(content)
    with pytest.raises(UserError, match=advice):
        read_summary(tmp_path)
