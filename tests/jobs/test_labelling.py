import laspy
import numpy as np
import pytest

from forestseg.config.build import build_stages
from forestseg.config.compose import compose
from forestseg.io import write_points
from forestseg.jobs.labelling import Scene, survey
from forestseg.simulate import TreeSpec, simulate_plot, simulate_tree

FORKED = TreeSpec("broadleaf", 3, 3, dbh=0.25, height=8, crown_radius=2, fork_height=0.6)


@pytest.fixture(scope="module")
def stages():
    return build_stages(compose("config", ["leafwood=none"]))


def test_one_tree_is_told_from_a_plot_with_or_without_ground(stages):
    row = [TreeSpec("conifer", x, x, dbh=0.2, height=7, crown_radius=1) for x in (1, 3, 5, 7)]
    hillside = simulate_plot("conifer", size=8, trees=row, shrubs=0, spacing=0.08, slope_deg=25, ground=False)
    alone = simulate_plot("broadleaf", size=6, trees=[FORKED], shrubs=0, spacing=0.08)
    assert survey(simulate_tree(FORKED, spacing=0.08).cloud, stages) == Scene(one_tree=True, ground=False)
    assert survey(hillside.cloud, stages) == Scene(one_tree=False, ground=False)
    assert survey(alone.cloud, stages).ground


def test_a_single_tree_is_labelled_down_to_its_foot(command, tmp_path):
    write_points(tmp_path / "tree.laz", simulate_tree(FORKED, spacing=0.05).cloud)
    done = command("leafwood", tmp_path / "tree.laz", "-o", tmp_path / "out.laz")
    points = laspy.read(tmp_path / "out.laz")
    assert "one tree" in done.out
    assert "tree_id" not in points.point_format.dimension_names
    assert points["wood"][points.z < 0.2].mean() > 0.9
    assert np.mean(points["wood"] == points["ref_wood"]) > 0.7


def test_in_a_plot_the_ground_is_not_wood_and_the_stems_are(command, plot_file, tmp_path):
    done = command("leafwood", plot_file, "-o", tmp_path / "out.laz")
    points = laspy.read(tmp_path / "out.laz")
    assert "a plot with ground" in done.out
    assert points["tree_id"].max() == 3
    assert points["wood"][points["ref_ground"] == 1].mean() < 0.02
    assert points["wood"][(points["ref_wood"] == 1) & (points["height_above_ground"] < 1)].mean() > 0.8


@pytest.mark.parametrize(
    ("word", "advice"), [("scene=tre", "did you mean tree?"), ("leafwood=none", "classifier")]
)
def test_settings_that_cannot_label_are_refused(command, plot_file, tmp_path, word, advice):
    assert advice in command("leafwood", plot_file, "-o", tmp_path / "out.laz", word).errors[0]
