"""A stage of each reach, added to the pipeline and nowhere else, gives the same whole and in tiles."""

import numpy as np
import pandas as pd
import pytest
import torch

import forestseg
from forestseg import ops
from forestseg.config.compose import compose
from forestseg.io import write_points
from forestseg.jobs.job import run_job
from forestseg.jobs.runner import Runner
from forestseg.pipeline import PIPELINE
from forestseg.stages import Found, Reach, Stage

pytestmark = pytest.mark.filterwarnings("ignore::forestseg.ForestsegWarning")

FEET = [(2 + 2.5 * i, 2 + 2 * (i % 2)) for i in range(8)]
TOPS = 5 + 0.5 * np.arange(8)
WORDS = ["leafwood=none", "kinds=none", "dbh=none", "output.report=false", "tiling.buffer=2"]


def crowding(state):
    xyz = state.inliers.xyz
    gap = ops.knn(xyz, 2).distance[:, 1]
    return Found({"gap": gap}, state.plot_rows, rasters={"widest_gap": ops.rasterize(xyz, gap, 1.0, "amax")})


def tips(state):
    trees = state.trees
    top = ops.segment_max(trees.height, trees.batch, trees.count)
    number = torch.arange(1, trees.count + 1)
    tip = trees.height > top[trees.batch] - 1
    columns = {
        "mean_gap": ops.segment_mean(state.of_trees("gap"), trees.batch, trees.count),
        "flag.tall": top > 7.2,
    }
    table = {"tip_id": number, "tree_id": number, "top_m": top}
    return Found({"tip_id": (tip * (trees.batch + 1)).int()}, state.tree_rows, columns, {"tips": table})


def layers(state):
    x, y, z = state.cloud.xyz.T
    own, tree = state.in_core(x, y), state.fields["tree_id"].long()
    high = own & (state.fields["height_above_ground"] > 4)
    columns = {"high_points": tree[high].bincount(minlength=state.tree_count + 1)[1:]}
    tip = state.fields["tip_id"] > 0
    voxels = {"x": x[tip], "y": y[tip], "z": z[tip], "gap": state.fields["gap"][tip]}
    sums = {"layers": state.fields["height_above_ground"][high].long().bincount()}
    return Found(columns=columns, tables={"tip_voxels": voxels}, sums=sums)


def totals(state):
    rows = (state.fields["classification"] == 2).nonzero()[:, 0]
    x = state.cloud.xyz[rows, 0]
    profile = {"points": state.sums["layers"]}
    figures = {"tallest_m": float(state.tables["tips"]["top_m"].max())}
    return Found({"from_west": x - x.min()}, rows, tables={"profile": profile}, figures=figures)


OWN = (
    Stage("crowding", Reach.POINT, crowding),
    Stage("tips", Reach.TREE, tips),
    Stage("layers", Reach.COLUMN, layers),
    Stage("totals", Reach.STAND, totals, selects=("classification", 2)),
)


@pytest.fixture(scope="module")
def poles(tmp_path_factory):
    random = np.random.default_rng(0)
    parts = [random.uniform(0, [22, 6, 0.01], (8000, 3))]
    parts += [
        random.uniform([x, y, 0], [x + 0.15, y + 0.15, top], (700, 3))
        for (x, y), top in zip(FEET, TOPS, strict=True)
    ]
    path = tmp_path_factory.mktemp("poles") / "poles.laz"
    write_points(path, forestseg.PointCloud.from_coordinates(np.concatenate(parts)))
    return path


def test_new_stages_of_every_reach_are_tiled_saved_and_loaded(poles, tmp_path):
    results = []
    for name, words in (("whole", WORDS), ("tiled", [*WORDS, "tiling.points=7000"])):
        run_job([poles], Runner(compose("config", words)), tmp_path / name, False, pipeline=(*PIPELINE, *OWN))
        results.append(forestseg.load(tmp_path / name))
    whole, tiled = results
    assert whole.summary["tiles"] == 1 and tiled.summary["tiles"] >= 3

    for result in results:
        trees = result.trees.merge(result.tables["tips"], on="tree_id").sort_values("x")
        assert trees["top_m"].tolist() == pytest.approx(TOPS, abs=0.1)
        assert trees["flags"].str.contains("tall").tolist() == (TOPS > 7.2).tolist()
        assert result.summary["figures"]["tallest_m"] == pytest.approx(TOPS[-1], abs=0.1)
        tip = result.points["tip_id"] > 0
        owner = result.tables["tips"].set_index("tip_id")["tree_id"][result.points["tip_id"][tip]]
        assert np.array_equal(owner, result.points["tree_id"][tip])
        assert len(result.tables["tip_voxels"]) == tip.sum() > 500
    for name in ("gap", "from_west"):
        assert whole.points[name].any() and np.array_equal(whole.points[name], tiled.points[name])
    assert np.array_equal(whole.points["tip_id"] > 0, tiled.points["tip_id"] > 0)
    torch.testing.assert_close(*(one.rasters["widest_gap"].values for one in results), equal_nan=True)
    pd.testing.assert_frame_equal(whole.tables["profile"], tiled.tables["profile"])
    np.testing.assert_allclose(*(one.trees.sort_values("x")[["mean_gap", "high_points"]] for one in results))


@pytest.mark.parametrize("words", [["ground"], ["leafwood", "scene=plot", "leafwood=lda"]])
def test_the_labelling_commands_give_the_same_in_tiles(poles, command, tmp_path, words):
    name, *settings = [*words, "kinds=none", "tiling.buffer=2"]
    command(name, poles, "-o", tmp_path / "whole.laz", *settings)
    done = command(name, poles, "-o", tmp_path / "tiled.laz", *settings, "tiling.points=7000")
    assert done.status == 0 and "copy to disk" in done.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["tiled.laz", "whole.laz"]
    whole, tiled = (forestseg.read(tmp_path / f"{one}.laz").fields for one in ("whole", "tiled"))
    assert set(whole) == set(tiled)
    for field in {"classification", "wood"} & set(whole):
        assert (whole[field] == tiled[field]).float().mean() > 0.995


def test_evaluate_scores_the_same_in_tiles(plot_file, command):
    whole = command("evaluate", plot_file)
    tiled = command("evaluate", plot_file, "tiling.points=30000", "tiling.buffer=2.5")
    assert "copy to disk" in tiled.err
    for done in (whole, tiled):
        figures = dict(line.split() for line in done.out.splitlines() if len(line.split()) == 2)
        assert float(figures["f1"]) == 1 and float(figures["ground_kappa"]) > 0.9
