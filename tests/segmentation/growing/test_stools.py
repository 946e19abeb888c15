import numpy as np
import pytest

from tests.shapes import foliage, run_parts, sheet, tube

pytestmark = pytest.mark.filterwarnings("ignore::forestseg.ForestsegWarning")


def scene(*stems):
    """Level ground, and for each (foot, top, radius) a stem with a small crown."""
    random = np.random.default_rng(1)
    parts = {
        str(number): np.r_[tube(random, foot, top, radius), foliage(random, top, 0.9, 1500)]
        for number, (foot, top, radius) in enumerate(stems)
    }
    return parts | {"ground": sheet(random, (-4, -4, 0), (8, 0, 0), (0, 8, 0))}


def test_stems_of_one_foot_are_trees_of_one_stool_each_with_its_diameter():
    stool = [
        ((0.15, 0, 0), (2, 0, 8), 0.15),
        ((-0.1, 0.1, 0), (-1, 1.7, 8), 0.12),
        ((-0.1, -0.1, 0), (-1, -1.7, 8), 0.09),
    ]
    result, _ = run_parts(scene(*stool, ((2.5, 2.5, 0), (2.5, 2.5, 7), 0.2)))
    trees = result.trees.sort_values("dbh_cm")
    assert trees["dbh_cm"].tolist() == pytest.approx([18, 24, 30, 40], abs=1.5)
    assert trees["stool_id"][:3].nunique() == 1 and trees["stool_id"].nunique() == 2


@pytest.mark.parametrize("gap", [0.06, 0.15])
def test_parallel_stems_a_hand_apart_are_two_trees_with_a_flag(gap):
    result, _ = run_parts(scene(((0, 0, 0), (0, 0, 7), 0.15), ((0.25 + gap, 0, 0), (0.25 + gap, 0, 7), 0.1)))
    assert sorted(result.trees["dbh_cm"]) == pytest.approx([20, 30], abs=1)
    assert result.trees["flags"].str.contains("crown_contested").any()


def test_a_fork_above_breast_height_is_one_tree_with_no_flag():
    limbs = [((0, 0, 1.7), (side, 0, 7), 0.11) for side in (-1.5, 1.5)]
    parts = scene(*limbs) | {"trunk": tube(np.random.default_rng(0), (0, 0, 0), (0, 0, 1.8), 0.15)}
    result, _ = run_parts(parts)
    assert result.trees["dbh_cm"].tolist() == pytest.approx([30], abs=1)
    assert "crown_contested" not in result.trees["flags"][0]


def test_the_low_limbs_of_an_orchard_tree_stay_one_tree():
    limbs = [((0, 0, 0.7), (x, y, 3.5), 0.06) for x, y in ((1.2, 0), (-0.6, 1), (-0.6, -1))]
    parts = scene(*limbs) | {"trunk": tube(np.random.default_rng(0), (0, 0, 0), (0, 0, 0.8), 0.1)}
    assert len(run_parts(parts, "preset=orchard")[0].trees) == 1
