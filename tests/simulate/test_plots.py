import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from forestseg.errors import UserError
from forestseg.simulate import TreeSpec, grow_plot, grow_tree, sample, simulate_plot, simulate_tree


def arrays(simulation):
    return simulation.cloud.coordinates().numpy(), {k: v.numpy() for k, v in simulation.cloud.fields.items()}


def circle(xy):
    """Centre and diameter by least squares."""
    *centre, rest = np.linalg.lstsq(np.column_stack([2 * xy, np.ones(len(xy))]), (xy**2).sum(1), rcond=None)[
        0
    ]
    return np.array(centre), 2 * math.sqrt(rest + np.dot(centre, centre))


def test_a_seed_gives_one_plot():
    first, again, other = (simulate_plot(size=5, spacing=0.1, seed=seed).cloud.xyz for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first[:100], other[:100])


def test_any_spacing_samples_the_same_tree():
    fine, coarse = (simulate_tree("orchard", spacing=spacing, noise=0) for spacing in (0.01, 0.1))
    assert fine.trees["leaf_area_m2"] == coarse.trees["leaf_area_m2"]
    assert len(fine.cloud) > 20 * len(coarse.cloud)
    assert np.quantile(cKDTree(arrays(fine)[0]).query(arrays(coarse)[0])[0], 0.99) < 0.015
    assert np.quantile(cKDTree(arrays(coarse)[0]).query(arrays(fine)[0])[0], 0.99) < 0.15


@pytest.mark.parametrize("kind", ["conifer", "broadleaf", "mixed", "orchard"])
def test_the_points_of_a_plot_agree_with_its_truth(kind):
    origin = (612_000, 5_431_000, 400)
    plot = simulate_plot(
        kind, size=9, trees=3, shrubs=2, spacing=0.05, slope_deg=20, strays=30, origin=origin
    )
    xyz, fields = arrays(plot)
    height = xyz[:, 2] - plot.forest.terrain.height(xyz)
    ground, stray = fields["ref_ground"] == 1, fields["ref_class"] == 7
    assert np.abs(height[ground]).max() < 0.02
    assert np.polyfit(xyz[ground, 0] - origin[0], xyz[ground, 2], 1)[0] == pytest.approx(0.364, abs=0.05)
    assert (stray.sum(), (height < -0.02).sum()) == (30, 10)
    assert set(fields["ref_class"][fields["ref_tree"] == 0]) == {2, 3, 7}
    for tree in range(3):
        own = xyz[fields["ref_tree"] == tree + 1] - [plot.trees[name][tree] for name in "xyz"]
        assert own[:, 2].max() == pytest.approx(plot.trees["height_m"][tree], abs=0.15)
        assert np.abs(circle(own[own[:, 2] < 0.15, :2])[0]).max() < 0.03
    on_branch = fields["ref_branch"] > 0
    assert fields["ref_wood"][on_branch].all()
    assert (
        plot.branches["ref_tree"][fields["ref_branch"][on_branch] - 1] == fields["ref_tree"][on_branch]
    ).all()


@pytest.mark.parametrize(("dbh", "spacing"), [(0.05, 0.01), (0.4, 0.04), (3.0, 0.15)])
def test_a_stem_has_the_diameter_asked_for(dbh, spacing):
    tree = simulate_tree(TreeSpec("conifer", 2, 3, dbh=dbh, foliage=0), spacing=spacing, noise=0)
    xyz, _ = arrays(tree)
    centre, diameter = circle(xyz[np.abs(xyz[:, 2] - 1.3) < 0.05, :2])
    assert (*centre, diameter) == pytest.approx((2, 3, dbh), rel=0.005)
    assert tree.trees["field_dbh_cm"] == pytest.approx(100 * dbh)


def test_stem_volume_and_leaf_area_are_those_of_the_sampled_surfaces():
    tree = simulate_tree(TreeSpec("broadleaf", dbh=0.12, crown_radius=0.7), spacing=0.006, noise=0)
    xyz, fields = arrays(tree)
    stem = xyz[(fields["ref_wood"] == 1) & (fields["ref_branch"] == 0)]
    slices = [stem[np.abs(stem[:, 2] - z) < 0.05, :2] for z in np.arange(0.05, stem[:, 2].max() - 0.2, 0.1)]
    volume = sum(0.1 * math.pi / 4 * circle(points)[1] ** 2 for points in slices)
    assert volume == pytest.approx(tree.trees["stem_volume_m3"][0], rel=0.02)
    # A surface at a random angle passes through 1.5 cubes for each square of its area, and the rim adds some.
    cubes = len(np.unique(np.floor(xyz[fields["ref_wood"] == 0] / 0.012), axis=0))
    assert cubes * 0.012**2 / 1.5 == pytest.approx(tree.trees["leaf_area_m2"][0], rel=0.15)


def test_branch_lengths_and_inclinations_are_those_of_their_points():
    tree = simulate_tree(TreeSpec("conifer", dbh=0.2, foliage=0), spacing=0.01, noise=0)
    (xyz, fields), truth = arrays(tree), tree.branches
    limbs = np.flatnonzero((truth["order"] == 1) & (truth["length_m"] > 1))
    assert truth["inclination_deg"][limbs].max() > 92 > 80 > truth["inclination_deg"][limbs].min()
    for limb in limbs:
        points = xyz[fields["ref_branch"] == limb + 1]
        axis = np.linalg.svd(points - points.mean(0), full_matrices=False)[2][0]
        axis *= np.sign(axis[:2] @ points.mean(0)[:2])
        assert math.degrees(math.acos(axis[2])) == pytest.approx(truth["inclination_deg"][limb], abs=3)
        assert np.ptp(points @ axis) == pytest.approx(truth["length_m"][limb], rel=0.08)


def bare_stem(**settings):
    xyz, fields = arrays(
        simulate_tree(TreeSpec(dbh=0.3, height=14, crown_base=9, foliage=0, **settings), noise=0)
    )
    assert fields["ref_wood"].all()
    return xyz


def test_a_tree_leans_the_way_asked_for():
    xyz = bare_stem(lean_deg=25, lean_azimuth_deg=0)
    assert xyz[np.abs(xyz[:, 2] - 2) < 0.1, :2].mean(0) == pytest.approx(
        (0, 2 * math.tan(math.radians(25))), abs=0.03
    )
    assert xyz[:, 2].max() == pytest.approx(14, abs=0.1)


def test_a_forked_stem_is_two_above_the_fork():
    from scipy.cluster.hierarchy import fclusterdata

    xyz = bare_stem(fork_height=3)
    stems = [fclusterdata(xyz[np.abs(xyz[:, 2] - z) < 0.05], 0.1, "distance").max() for z in (2.5, 5)]
    assert stems == [1, 2]


def test_a_stem_can_be_half_seen_or_not_scanned():
    half = bare_stem(stem_arc_deg=180)
    assert half[half[:, 2] < 1.3, 1].max() < 0.001
    assert bare_stem(hidden_below=6)[:, 2].min() == pytest.approx(6, abs=0.01)


def test_foliage_leaves_the_wood_alone():
    on, off = (grow_tree(TreeSpec("orchard", foliage=foliage)) for foliage in (1, 0))
    assert np.array_equal(on.wood.end, off.wood.end)
    assert off.trees["leaf_area_m2"] == 0 < on.trees["leaf_area_m2"]


@settings(max_examples=30)
@given(
    st.sampled_from(["conifer", "broadleaf", "orchard"]),
    st.floats(0.03, 1),
    st.floats(0.5, 25),
    st.floats(0, 45),
    st.none() | st.floats(0.01, 0.85),
)
def test_any_tree_has_its_height_and_a_sound_family_of_branches(kind, dbh, height, lean, fork):
    spec = TreeSpec(
        kind, dbh=dbh, height=height, lean_deg=lean, fork_height=fork and fork * height, foliage=0.05
    )
    forest = grow_tree(spec)
    truth = forest.branches
    assert height - 1e-6 <= forest.trees["height_m"][0] < height + 0.4
    assert all(np.isfinite(column).all() for column in truth.values())
    assert (np.append(0, truth["order"])[truth["parent"]] == truth["order"] - 1).all()
    assert len(sample(forest, 0.4).cloud)


def test_a_plot_may_be_bare():
    plot = simulate_plot(size=3, trees=0, shrubs=0, spacing=0.1)
    assert plot.cloud.fields["ref_ground"].tolist() == [1] * 900
    assert len(plot.trees["x"]) == len(plot.branches["order"]) == 0


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: grow_plot("palm"), "kind"),
        (lambda: grow_plot(size=-1), "size"),
        (lambda: grow_plot(seed=-1), "seed"),
        (lambda: grow_plot(trees=2.5), "trees"),
        (lambda: grow_plot(trees=["oak"]), "TreeSpec"),
        (lambda: grow_plot(size=900), "at most"),
        (lambda: grow_plot(origin=(1, 2)), "origin"),
        (lambda: TreeSpec(dbh=30), r"tree\.dbh"),
        (lambda: grow_tree(TreeSpec(height=5, fork_height=6)), "fork_height"),
        (lambda: simulate_plot(size=50, trees=0, shrubs=0, spacing=0.001), "million points"),
    ],
)
def test_bad_settings_are_named(make, cause):
    with pytest.raises(UserError, match=cause):
        make()
