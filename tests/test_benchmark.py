import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]


def benchmark(*words):
    command = [sys.executable, ROOT / "scripts" / "benchmark.py", *words]
    return subprocess.run(command, capture_output=True, encoding="utf-8")


def test_a_part_rewrites_its_own_table_and_nothing_else(tmp_path):
    page = Path(shutil.copy(ROOT / "docs" / "measurements.md", tmp_path))
    before, after = page.read_text("utf-8").split("<!-- table ops -->")
    np.save(tmp_path / "small.npy", np.random.default_rng(0).random((500, 3)))
    done = benchmark("--parts", "ops", "--cloud", tmp_path / "small.npy", "device=cpu", "--update", page)
    assert "`small.npy`, 500 points" in done.stdout
    assert "| 16 nearest neighbours | SciPy" in done.stdout
    rest = after[after.index("<!-- end -->") :]
    assert page.read_text("utf-8") == f"{before}<!-- table ops -->\n\n{done.stdout.strip()}\n\n{rest}"


def test_a_page_without_markers_is_refused_before_anything_is_timed(tmp_path):
    (tmp_path / "page.md").write_text("# Notes\n")
    done = benchmark("--parts", "counts", "--update", tmp_path / "page.md")
    assert (done.returncode, done.stdout) == (2, "")
    assert "<!-- table counts -->" in done.stderr
