"""Whole runs, in one piece and in tiles, on files whose declarations decide the answer."""

from types import SimpleNamespace

import laspy
import numpy as np
import pandas as pd
import pytest
import torch

import forestseg
from forestseg.cloud import PointCloud
from forestseg.errors import UserError
from forestseg.metrics.reference import reference_labels
from forestseg.metrics.scorecard import Labels, ScoreSettings, scorecard
from forestseg.noise import FlaggedPoints
from forestseg.segmentation.given import GivenTrees
from forestseg.simulate import TreeSpec, simulate_plot
from tests.io.files import las_file, on_map, points, rows

pytestmark = pytest.mark.filterwarnings("ignore::forestseg.ForestsegWarning")

QUICK = {"leafwood": "none", "volume": "none", "output.report": False}
TILES = {"tiling.points": 14_000, "tiling.buffer": 1.5}
FEET = np.array([[2.0, 2.0, 0], [6.0, 9.0, 0], [10.0, 3.0, 0]])
DBH_CM, NO_DATA = [20, 25, 30], 2**31 - 1


@pytest.fixture(scope="module")
def scene():
    """Three trees, the first two under a column of haze: of class 18, and withheld."""
    specs = [
        TreeSpec("conifer", x, y, dbh=dbh / 100, height=6, crown_radius=1.1)
        for (x, y, _), dbh in zip(FEET, DBH_CM, strict=True)
    ]
    plot = simulate_plot("conifer", size=12, trees=specs, shrubs=0, spacing=0.08, origin=(0, 0, 0))
    xyz, tree = plot.cloud.coordinates().numpy(), plot.cloud.fields["ref_tree"].numpy()
    tops = np.array([xyz[tree == n][xyz[tree == n, 2].argmax()] for n in (1, 2, 3)])
    haze = [
        top + np.random.default_rng(0).uniform([-0.2, -0.2, 0], [0.2, 0.2, 3], (300, 3)) for top in tops[:2]
    ]
    mark = np.repeat([0, 1, 2], [len(xyz), 300, 300])
    return SimpleNamespace(
        xyz=np.concatenate([xyz, *haze]),
        tree=np.r_[tree, mark[len(xyz) :]].astype(np.int32),
        marks={"classification": np.where(mark == 1, 18, 1), "withheld": mark == 2},
        flagged=mark > 0,
        heights=tops[:, 2] - np.asarray(plot.trees["z"]),
    )


@pytest.mark.parametrize(
    ("crs", "scale", "tiles"), [("EPSG:3857", 1e-3, {}), ("EPSG:4326", [1e-8, 1e-8, 1e-3], TILES)]
)
def test_trees_are_true_on_a_distorting_map_and_under_flagged_haze(scene, tmp_path, crs, scale, tiles):
    path = las_file(tmp_path / "a.laz", on_map(scene.xyz, crs, 145, 47), crs=crs, scale=scale, **scene.marks)
    forestseg.run(path, QUICK | tiles, output=tmp_path / "out")
    result = forestseg.load(tmp_path / "out")
    trees = result.trees.sort_values("x")
    assert (result.summary["tiles"] > 1) == bool(tiles)
    np.testing.assert_allclose(trees["dbh_cm"], DBH_CM, atol=1.5)
    np.testing.assert_allclose(trees["height_m"], scene.heights, atol=0.3)
    metre = np.ptp(on_map(np.eye(3), crs, 145, 47), axis=0)[:2]
    assert (np.abs(trees[["x", "y"]] - on_map(FEET, crs, 145, 47)[:, :2]) < 0.1 * metre).all(axis=None)
    terrain = result.rasters["terrain"]
    assert float(terrain.values.isfinite().sum()) * terrain.cell**2 == pytest.approx(144, rel=0.2)
    before, after = laspy.read(path), laspy.read(tmp_path / "out" / "points.laz")
    assert (after.xyz == before.xyz).all() and list(after.withheld) == list(before.withheld)
    assert set(after.classification[scene.flagged]) == {7} and not after.tree_id[scene.flagged].any()


def test_no_data_is_no_tree_and_flagged_points_count_on_request(scene, tmp_path):
    ids = {"treeID": np.where(scene.tree > 0, scene.tree * 100, NO_DATA).astype(np.int32)}
    path = las_file(tmp_path / "a.laz", scene.xyz, extra=ids, no_data={"treeID": [NO_DATA]}, **scene.marks)
    settings = {"segmentation": "given", "segmentation.field": "treeID", "exclude": "none"}
    trees = forestseg.run(path, QUICK | settings).trees
    assert trees["given_tree"].tolist() == [100, 200, 300]
    np.testing.assert_allclose(trees["height_m"], scene.heights + np.array([3, 3, 0]), atol=0.3)


@pytest.mark.parametrize(("name", "tiles"), [("Tree ID", {}), ("TREE_ID", TILES)])
def test_trees_mended_in_an_editor_keep_their_points_and_numbers(scene, tmp_path, name, tiles):
    # The user has joined two trees that stand in different tiles, and given the third a number of their own.
    mended = np.array([np.nan, 7, 4012, 7], np.float32)[scene.tree]
    saved = {
        name: mended,
        "Height_Above_Ground": scene.xyz[:, 2].astype("f4"),
        "Original cloud index": mended * 0,
    }
    path = las_file(tmp_path / "mended.laz", scene.xyz, 3, extra=saved, classification=7 * scene.flagged)
    forestseg.run(path, QUICK | tiles | {"segmentation": "given"}, output=tmp_path / "out")
    trees, points = pd.read_csv(tmp_path / "out" / "trees.csv"), laspy.read(tmp_path / "out" / "points.laz")
    assert sorted(trees["given_tree"]) == [7, 4012]
    assert trees.set_index("given_tree")["dbh_cm"][4012] == pytest.approx(25, abs=1.5)
    numbers = np.r_[0, trees["given_tree"]][points.tree_id]
    decided = ~np.isin(points.classification, [2, 7])
    np.testing.assert_array_equal(numbers[decided], np.nan_to_num(mended[decided]))
    np.testing.assert_array_equal(points.source_tree_id, mended)
    assert name not in points.point_format.dimension_names


def test_a_field_is_found_however_it_is_spelled_unless_two_could_be_meant():
    def ids(*names):
        fields = {name: np.full(30, n + 1.0) for n, name in enumerate(names)}
        return int(GivenTrees().ids(PointCloud.from_coordinates(points(), fields))[0])

    assert [ids("treeID"), ids("treeID", "scalar_Tree ID"), ids("Tree_ID", "tree_id")] == [1, 2, 2]
    with pytest.raises(UserError, match="could both be"):
        ids("Tree_ID", "TREE_ID")


def test_marks_hold_beside_an_input_without_any_and_in_text_from_cloudcompare(tmp_path):
    xyz = points(3)
    (tmp_path / "a.txt").write_text(
        "//X Y Z Classification Withheld_Flag\n" + rows(np.c_[xyz, [7, 2, 2], [0, 0, 1]])
    )
    np.save(tmp_path / "b.npy", xyz[:1])
    cloud = forestseg.read([tmp_path / "a.txt", tmp_path / "b.npy"])
    assert FlaggedPoints()(cloud).tolist() == [True, False, True, False]
    assert FlaggedPoints([2], withheld=False)(cloud).tolist() == [False, True, True, False]


@pytest.mark.parametrize(("marked", "words"), [(15, "50% of the points"), (30, "every point")])
def test_many_flagged_points_bring_a_warning(marked, words):
    cloud = PointCloud.from_coordinates(points() / 10, {"classification": 7 * (np.arange(30) < marked)})
    assert words in " ".join(forestseg.run(cloud, QUICK).summary["warnings"])


def test_reference_ground_without_data_is_not_scored(tmp_path):
    ground = {"ref_ground": np.array([1, 0, 9, 9], np.uint8)}
    cloud = forestseg.read(las_file(tmp_path / "a.las", points(4), extra=ground, no_data={"ref_ground": [9]}))
    reference, found = (
        reference_labels(cloud, ScoreSettings(), {}),
        Labels(ground=torch.tensor([1, 0, 1, 0]) > 0),
    )
    assert scorecard(reference, found, ScoreSettings()) == {"ground_kappa": 1}


@pytest.mark.parametrize("tiles", [{}, TILES])
@pytest.mark.parametrize(
    ("setting", "words"), [({"preset": "miyamoto"}, "intensity"), ({"segmentation": "given"}, "tree_id")]
)
def test_a_missing_field_is_refused_before_any_stage(scene, tmp_path, monkeypatch, setting, words, tiles):
    monkeypatch.setattr("forestseg.stages.state.State.__init__", lambda *_: pytest.fail("a stage was begun"))
    with pytest.raises(UserError, match=words):
        forestseg.run(las_file(tmp_path / "a.las", scene.xyz), setting | tiles, output=tmp_path / "out")
