import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture
def benchmark(monkeypatch):
    """Run the script in this process, which has its libraries already."""

    def run(*words):
        monkeypatch.syspath_prepend(ROOT / "scripts")
        monkeypatch.setattr("sys.argv", ["benchmark.py", *map(str, words)])
        runpy.run_path(str(ROOT / "scripts" / "benchmark.py"), run_name="__main__")

    return run


def test_a_part_rewrites_its_own_table_and_nothing_else(benchmark, tmp_path, capsys):
    page = Path(shutil.copy(ROOT / "docs" / "measurements.md", tmp_path))
    before, after = page.read_text("utf-8").split("<!-- table ops -->")
    np.save(tmp_path / "small.npy", np.random.default_rng(0).random((500, 3)))
    benchmark("--parts", "ops", "--cloud", tmp_path / "small.npy", "device=cpu", "--update", page)
    printed = capsys.readouterr().out
    assert "`small.npy`, 500 points" in printed
    assert "| 16 nearest neighbours | SciPy" in printed
    rest = after[after.index("<!-- end -->") :]
    assert page.read_text("utf-8") == f"{before}<!-- table ops -->\n\n{printed.strip()}\n\n{rest}"


def test_a_page_without_markers_is_refused_before_anything_is_timed(benchmark, tmp_path, capsys):
    (tmp_path / "page.md").write_text("# Notes\n")
    with pytest.raises(SystemExit) as stop:
        benchmark("--parts", "counts", "--update", tmp_path / "page.md")
    out, err = capsys.readouterr()
    assert (stop.value.code, out) == (2, "")
    assert "<!-- table counts -->" in err
