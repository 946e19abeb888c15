import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator

from forestseg.cloud import PointCloud
from forestseg.errors import UserError, collect_warnings
from forestseg.ground.lowest import LowestGround


def surface(height, count=6000, side=12.0, seed=0):
    xy = torch.rand(count, 2, generator=torch.Generator().manual_seed(seed)) * side - 4
    return torch.cat([xy, height(xy[:, :1], xy[:, 1:])], 1)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-0.5, 0.5), st.floats(-0.5, 0.5))
def test_a_sloping_plane_is_kept_to_its_edges_and_across_a_hole(east, north):
    xyz = surface(lambda x, y: east * x + north * y)
    ground = LowestGround()(PointCloud(xyz[xyz[:, :2].norm(dim=1) > 2]))
    x, y = ground.terrain.centres().unbind(1)
    assert ground.terrain.cell == 0.1
    assert torch.allclose(ground.terrain.values.view(-1), east * x + north * y, atol=1e-3)
    assert ground.mask.all()


def test_the_terrain_follows_scipys_triangles_between_the_lowest_points(device):
    cells = torch.cartesian_prod(torch.arange(10.0), torch.arange(10.0))
    random = torch.rand(100, 3, generator=torch.Generator().manual_seed(1))
    lows = torch.cat([cells + 0.35 + 0.3 * random[:, :2], random[:, 2:]], 1)
    plants = lows + torch.tensor([0.1, -0.1, 1.5])
    ground = LowestGround()(PointCloud(torch.cat([plants, lows]).to(device)))
    centres = ground.terrain.centres().cpu()
    inner = ((centres > 1.5) & (centres < 8.5)).all(1)
    expected = LinearNDInterpolator(lows[:, :2], lows[:, 2])(centres[inner])
    np.testing.assert_allclose(ground.terrain.values.view(-1).cpu()[inner], expected, atol=1e-4)
    assert ground.mask.tolist() == [False] * 100 + [True] * 100


def test_a_crown_over_the_edge_is_not_ground_unless_every_cell_is_kept():
    crown = surface(lambda x, y: 0 * x + 9, count=300, side=2.0) + torch.tensor([12.0, 4, 0])
    cloud = PointCloud(torch.cat([surface(lambda x, y: 0 * x), crown]))
    assert not LowestGround()(cloud).mask[-300:].any()
    assert LowestGround(max_step=None)(cloud).mask[-300:].any()


def test_a_cloud_of_crowns_alone_is_warned_about():
    with collect_warnings() as warnings:
        LowestGround()(PointCloud(torch.cat([surface(lambda x, y: 0 * x + 15), torch.zeros(1, 3)])))
    assert "ground=none" in warnings[0]


def test_no_point_and_one_point_work():
    assert not LowestGround()(PointCloud(torch.zeros(0, 3))).found
    assert LowestGround()(PointCloud(torch.tensor([[0.3, 0.4, 2.0]]))).terrain.values.item() == pytest.approx(
        2, abs=1e-3
    )


def test_a_negative_cell_is_refused():
    with pytest.raises(UserError, match=r"ground\.cell"):
        LowestGround(cell=-1)
