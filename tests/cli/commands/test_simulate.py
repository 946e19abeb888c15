import laspy
import numpy as np
import pandas as pd
import pytest

from forestseg.cli.main import main
from forestseg.io import read

SMALL = ["kind=orchard", "size=5", "trees=[{x:2,y:3,dbh:0.1,crown_radius:1}]"]


def simulate(output, *words):
    return main(["simulate", "-o", str(output), *SMALL, *words])


def test_a_cloud_comes_with_its_truth(tmp_path):
    assert simulate(tmp_path / "forêt (1).laz", "spacing=0.05", "origin=[612000,5431000,400]") == 0
    las, trees = laspy.read(tmp_path / "forêt (1).laz"), pd.read_csv(tmp_path / "forêt (1).csv")
    assert trees.loc[0, ["ref_tree", "x", "y", "field_dbh_cm"]].tolist() == [1, 612002, 5431003, 10]
    assert las.xyz[las["ref_tree"] == 1, 2].max() == pytest.approx(trees.z[0] + trees.height_m[0], abs=0.1)
    assert las["ref_ground"].sum() == pytest.approx(100 * 100, abs=10)
    assert (
        len(pd.read_csv(tmp_path / "forêt (1)_branches.csv")) == trees.branches[0] == las["ref_branch"].max()
    )


def test_text_has_the_layout_of_lewos(tmp_path):
    assert simulate(tmp_path / "tree.txt", "with_ground=false", "spacing=0.05") == 0
    rows = np.loadtxt(tmp_path / "tree.txt")
    assert set(rows[:, 3]) == {0, 1}
    assert rows[rows[:, 2].argmin(), 3] == 1


@pytest.mark.parametrize("suffix", [".ptx", ".laz"])
def test_control_points_register_raw_scans_onto_the_registered_ones(tmp_path, suffix):
    words = ["scanner.positions=[[1,1],[4,4]]", "scanner.step_deg=3"]
    assert simulate(tmp_path / f"all{suffix}", *words) == 0
    assert simulate(tmp_path / f"raw{suffix}", *words, "scanner.registered=false") == 0
    raw, gcp = str(tmp_path / f"raw_2{suffix}"), str(tmp_path / "raw_2_gcp.csv")
    assert main(["register", raw, "--gcp", gcp, "-o", str(tmp_path / "second.laz")]) == 0
    both, second = read(tmp_path / f"all{suffix}"), read(tmp_path / "second.laz")
    assert (both.coordinates()[both.fields["scan_id"] == 1] - second.coordinates()).abs().max() < 0.002
    assert (second.scanners[0, :2].numpy() + second.origin[:2]) == pytest.approx((4, 4), abs=0.002)


@pytest.mark.parametrize(
    ("name", "words", "cause"),
    [
        ("a.ply", [], "end its name"),
        ("a.ptx", [], "need a scanner"),
        ("a.laz", ["spcing=0.1"], "spacing"),
        ("a.laz", ["size=null"], "size"),
        ("a.laz", ["trees=[{dhb:0.2}]"], "dbh"),
        ("a.laz", ["trees=[3]"], "Each of trees"),
        ("a.laz", ["scanner.positions=[1,1]"], "scanner.positions"),
        ("a.laz", ["scanner.positions=[[1,1]]", "strays=5"], "no effect"),
        ("a.laz", ["scanner.step_deg=1"], "scanner.positions"),
        ("a.laz", ["trees=0", "with_ground=false"], "no points"),
    ],
)
def test_mistakes_are_named_and_leave_no_file(tmp_path, capsys, name, words, cause):
    assert simulate(tmp_path / name, *words) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_table_in_the_way_is_kept(tmp_path):
    (tmp_path / "a.csv").write_text("field data")
    assert simulate(tmp_path / "a.laz") == 2
    assert (tmp_path / "a.csv").read_text() == "field data"
    assert simulate(tmp_path / "a.laz", "spacing=0.1", "--overwrite") == 0
