"""The examples of the README and the docs, run as a reader would: page by page, from the top.

A page runs in a folder that holds `plot.laz` and `tree.txt`. Of a `bash` block, the lines that start with
`forestseg` are run. A block whose first line is `# <path>.py` or `# <path>.yaml` is saved there. After a line
`<!-- not run -->`, a block is only checked for its syntax.
"""

import glob
import re
import shlex
import shutil
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

import forestseg
from forestseg.cli.main import COMMANDS, parse
from forestseg.io import write_points
from forestseg.jobs import job
from forestseg.report.flags import MEANINGS
from forestseg.scene import FLAG
from forestseg.simulate import TreeSpec, simulate_plot
from tests.options import STAGE_GROUPS, options

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
BLOCK = re.compile(r"^(<!-- not run -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def command_lines(code):
    """The words after `forestseg` in each line, with patterns expanded as the folder stands then."""
    for line in code.replace("\\\n", " ").splitlines():
        if re.match(r"(\S*/)?forestseg ", line):
            words = shlex.split(line, comments=True)[1:]
            yield [name for word in words for name in ("*" in word and sorted(glob.glob(word))) or [word]]


@pytest.fixture(scope="module")
def readers_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reader")
    trees = [TreeSpec("conifer", x, 1.8, dbh=0.2, height=5.0, crown_radius=0.7) for x in (0.9, 2.8)]
    cloud = simulate_plot("conifer", size=3.7, trees=trees, shrubs=0, spacing=0.06).cloud
    write_points(folder / "plot.laz", cloud)
    rows = np.c_[cloud.coordinates(), cloud.fields["ref_wood"]][cloud.fields["ref_tree"] == 1]
    np.savetxt(folder / "tree.txt", rows, "%.3f %.3f %.3f %d")
    return folder


@every_page
def test_the_examples_run(page, readers_files, command, tmp_path, monkeypatch):
    shutil.copytree(readers_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    session = ModuleType("readers_session")
    monkeypatch.setitem(sys.modules, session.__name__, session)
    for skipped, language, code in BLOCK.findall(text_of(page)):
        if saved := re.match(r"# (\S+\.(py|yaml))\n", code):
            Path(saved[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(saved[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            compiled = compile(code, page.name, "exec")
            if not skipped:
                exec(compiled, vars(session))
        elif language == "bash":
            for words in command_lines(code):
                if not skipped:
                    done = command(*words)
                    assert done.status == 0, f"forestseg {shlex.join(words)}\n{done.err}"
                elif "--help" not in words:
                    parse(words)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "checkpoints" / "README.md"], ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text_of(page))):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", BLOCK.sub("", text_of(linked)), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_readme_leads_to_every_page():
    pages = [page.relative_to(ROOT).as_posix() for page in PAGES if page.name != "README.md"]
    assert [page for page in pages if f"({page})" not in text_of("README.md")] == []


def test_every_command_and_option_is_listed():
    text = text_of("docs/reference/commands.md")
    assert re.findall(r"^\| `forestseg (\w+)", text, re.MULTILINE) == list(COMMANDS)
    for group in STAGE_GROUPS:
        row = re.sub(r"\(.*?\)", "", re.findall(rf"^\| `{group}` \|(.*)", text, re.MULTILINE)[0])
        assert set(re.findall(r"`(\w+)`", row)) == set(options(group))


@pytest.mark.filterwarnings("ignore::forestseg.ForestsegWarning")
def test_every_output_and_flag_is_described(readers_files, tmp_path, monkeypatch):
    columns, make_result = [], job.make_result

    def noting_flags(cloud, analysis, *rest):
        columns.extend(analysis.tables["trees"])
        return make_result(cloud, analysis, *rest)

    monkeypatch.setattr(job, "make_result", noting_flags)
    result = forestseg.run(readers_files / "plot.laz", ["output.report=false"], output=tmp_path)
    summary = result.summary
    names = [*summary, *summary["files"], *summary["figures"], *result.points]
    names += [name for table in ("trees", "branches", "cylinders") for name in result.tables[table]]
    assert [name for name in names if f"`{name}`" not in text_of("docs/reference/outputs.md")] == []

    words = {name.removeprefix(FLAG) for name in columns if name.startswith(FLAG)}
    listed = set(re.findall(r"^\| `(\w+)`", text_of("docs/reference/flags.md"), re.MULTILINE))
    assert words and words <= listed == set(MEANINGS)
