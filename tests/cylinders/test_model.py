import math
from dataclasses import fields

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from forestseg.cylinders.lineage import path_sum
from forestseg.cylinders.model import LevelSetCylinders
from forestseg.errors import UserError
from forestseg.simulate import TreeSpec, grow_tree, sample
from scripts.branch_accuracy import as_trees
from tests.measure.test_branches import POLE, TREE, inputs, tube
from tests.standin import cuda_standin

model = LevelSetCylinders()


def assert_connected(cylinders):
    child = (cylinders.parent >= 0).nonzero()[:, 0]
    parent = cylinders.parent[child]
    assert (parent < child).all() and (cylinders.tree[parent] == cylinders.tree[child]).all()
    assert cylinders.tree[cylinders.parent < 0].tolist() == cylinders.tree.unique().tolist()
    rise = cylinders.order[child] - cylinders.order[parent]
    assert set(rise.tolist()) <= {0, 1}
    assert ((cylinders.start[child] - cylinders.end[parent]).norm(dim=1)[rise == 0] < 1e-5).all()
    assert all(getattr(cylinders, field.name).isfinite().all() for field in fields(cylinders))
    assert (cylinders.radius > 0).all()


@pytest.mark.parametrize(("arc", "inclination"), [(360, 0), (170, 0), (200, 35)])
def test_a_log_has_its_volume_even_if_half_seen(arc, inclination, device):
    found = model(*inputs(tube((0, 0, 0), inclination, 0, 3, 0.08, arc), device=device))
    assert float(found.volume.sum()) == pytest.approx(math.pi * 0.08**2 * 3, rel=0.05)
    assert found.volume[found.measured].sum() > 0.85 * found.volume.sum()


def test_a_twig_thinner_than_the_noise_is_inferred_and_stays_thin():
    twig = tube((0.03, 0, 2), 70, 0, 0.6, 0.003, spacing=0.003)
    twig += np.random.default_rng(0).normal(0, 0.008, twig.shape)
    found = model(*inputs(np.concatenate([POLE, twig])))
    own = found.order > 0
    assert float(found.length[own].sum()) == pytest.approx(0.6, abs=0.1)
    assert not found.measured[own].any() and found.radius[own].max() < 0.008


def test_a_gap_in_a_stem_is_spanned_and_not_called_measured():
    stem = tube((0, 0, 0), 0, 0, 4, 0.06)
    found = model(*inputs(stem[np.abs(stem[:, 2] - 2) > 0.5]))
    assert_connected(found)
    assert float(found.volume.sum()) == pytest.approx(math.pi * 0.06**2 * 4, rel=0.05)
    assert float(found.length[~found.measured].sum()) == pytest.approx(1, abs=0.3)


def test_a_twig_is_followed_through_leaves_that_hide_it_from_the_labels():
    twig = np.array([0.03, 0, 2]) + np.arange(0, 1, 0.015)[:, None] * [1, 0, 0]
    leaves = np.random.default_rng(0).uniform([0.5, -0.15, 1.85], [1.3, 0.15, 2.15], (500, 3))
    trees, _, stems = inputs(np.concatenate([POLE, twig, leaves]))
    x = trees.cloud.xyz[:, 0]
    found = model(trees, torch.where(x < 0.5, 1, 0.15), stems)
    assert float(found.length[found.order == 1].sum()) == pytest.approx(1, abs=0.15)
    assert (found.of_point[-len(leaves) :] >= 0).float().mean() < 0.03


@pytest.fixture(scope="module")
def bare_tree():
    forest = grow_tree(TreeSpec("orchard", foliage=0), seed=3)
    trees, stems = as_trees(sample(forest, 0.02).cloud)
    return forest, stems, model(trees, torch.ones(len(trees.batch)), stems)


def test_a_simulated_tree_has_its_volume_and_length(bare_tree):
    forest, _, found = bare_tree
    assert_connected(found)
    assert float(found.volume.sum()) == pytest.approx(forest.trees["wood_volume_m3"][0], rel=0.08)
    assert float(found.length.sum()) == pytest.approx(forest.wood.lengths().sum(), rel=0.15)


def test_the_stem_has_its_dbh_at_breast_height(bare_tree):
    _, stems, found = bare_tree
    z = stems.centre[0, 2]
    there = (found.order == 0) & (found.start[:, 2] <= z) & (found.end[:, 2] > z)
    assert 2 * float(found.radius[there]) == pytest.approx(float(stems.dbh), rel=0.05)


def test_a_tree_is_the_same_among_others_and_on_the_path_of_cuda():
    alone, arguments = model(*inputs(TREE)), inputs(TREE[:, [1, 0, 2]] * 0.8, TREE)
    with cuda_standin():
        both = model(*arguments)
    own = both.tree == 1
    assert float(both.volume[own].sum()) == pytest.approx(float(alone.volume.sum()), rel=0.01)
    assert float(both.length[own].sum()) == pytest.approx(float(alone.length.sum()), rel=0.01)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([1, 3, 30, 400]), st.sampled_from([0.01, 0.2, 3.0]))
def test_any_scatter_gives_one_connected_model_for_each_tree(seed, count, spread):
    rng = np.random.default_rng(seed)
    trees, _, stems = inputs(rng.normal(0, spread, (count, 3)), rng.normal(0, spread, (count, 3)))
    assert_connected(model(trees, torch.tensor(rng.random(2 * count)), stems))


@given(st.integers(0, 1000), st.integers(0, 40))
def test_sums_along_paths_are_those_of_a_walk_to_the_root(seed, count):
    rng = np.random.default_rng(seed)
    parent, values, expected = [int(rng.integers(-1, node)) for node in range(count)], rng.random(count), []
    for above, value in zip(parent, values, strict=True):
        expected.append(value + (expected[above] if above >= 0 else 0))
    assert path_sum(torch.tensor(parent).long(), torch.tensor(values)).tolist() == pytest.approx(expected)


def test_a_twig_diameter_in_millimetres_is_refused():
    with pytest.raises(UserError, match=r"cylinders\.twig_diameter is in metres"):
        LevelSetCylinders(twig_diameter=4)


def test_the_stem_runs_on_into_a_leader_where_its_sections_end_at_a_fork():
    leaders = [tube((0, 0, 2), 15, 0, 2.5, 0.06), tube((0, 0, 2), 20, 180, 1.5, 0.05)]
    sections = [(1, 0, 0, z, 16) for z in (0.5, 1, 1.5, 2)]
    found = model(*inputs(np.concatenate([tube((0, 0, 0), 0, 0, 2, 0.08), *leaders]), sections=sections))
    assert float(found.length[found.order == 0].sum()) == pytest.approx(4.5, abs=0.15)
