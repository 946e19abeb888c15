import math

import pytest
import torch

from forestseg.errors import ForestsegWarning
from forestseg.measure.ellipse import EllipseDiameter
from forestseg.measure.no_stems import NoStems
from forestseg.scene import Trees
from tests.standin import cuda_standin
from tests.stick_plots import plot_of, rod


def trunk(x, major, minor, arc=1.0, noise=0.0):
    angle, z = torch.cartesian_prod(torch.arange(0, arc * math.tau, 0.08), torch.arange(0.6, 1.8, 0.02)).T
    u, v = major / 2 * angle.cos(), minor / 2 * angle.sin()
    xyz = torch.stack([x + 0.8 * u - 0.6 * v, 0.6 * u + 0.8 * v, z], 1)
    return xyz + noise * torch.randn(xyz.shape, generator=torch.Generator().manual_seed(0))


def trees_of(*parts, spacing=0.01):
    plot, part = plot_of(*parts)
    return Trees(plot.cloud, part, len(parts), plot.height, plot.ground.terrain, spacing)


def test_the_diameter_is_the_minor_axis_of_the_largest_cluster():
    beside_a_twig = torch.cat([trunk(0, 0.4, 0.3), rod((0.3, 0, 1), (0.6, 0, 1.4), 0.01)])
    trees = trees_of(beside_a_twig, trunk(5, 0.2, 0.2, arc=0.5))
    with cuda_standin():
        stems = EllipseDiameter()(trees)
    assert stems.dbh.tolist() == pytest.approx([0.3, 0.2], abs=0.001)
    assert stems.foot.flatten().tolist() == pytest.approx([0, 0, 0, 5, 0, 0], abs=0.003)
    assert stems.sections["height_m"].tolist() == pytest.approx([1.2, 1.2], abs=0.02)


def test_quality_falls_with_noise_and_with_a_hidden_side():
    parts = trunk(0, 0.3, 0.3), trunk(2, 0.3, 0.3, noise=0.005), trunk(4, 0.3, 0.3, arc=0.5)
    whole, noisy, half = EllipseDiameter()(trees_of(*parts)).quality.tolist()
    assert whole > 0.95 and noisy < 0.8 and half < 0.6


def test_a_trunk_that_is_absent_a_line_or_a_sliver_has_no_diameter():
    parts = rod((0, 0, 3), (0, 0, 6)), rod((2, 0, 0), (2, 0, 3), 0.01), trunk(4, 0.6, 0.6, arc=0.1)
    stems = EllipseDiameter()(trees_of(*parts))
    assert stems.dbh.isnan().all() and stems.quality.isnan().all() and stems.foot.isfinite().all()
    assert not len(stems.sections["tree_id"])


def test_points_too_far_apart_for_the_clustering_bring_a_warning():
    with pytest.warns(ForestsegWarning, match="dbh.distance"):
        EllipseDiameter()(trees_of(trunk(0, 0.3, 0.3), spacing=0.05))


@pytest.mark.parametrize("measurer", [EllipseDiameter(), NoStems()])
def test_a_tree_without_a_stem_stands_below_its_top_and_no_trees_give_no_stems(measurer):
    assert measurer(trees_of(rod((1, 1, 5), (2, 3, 9)))).foot[0].tolist() == pytest.approx(
        [2, 3, 0], abs=0.002
    )
    assert measurer(trees_of()).foot.shape == (0, 3)
