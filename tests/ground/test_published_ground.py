import math

import pytest
import torch

from forestseg.cloud import PointCloud
from forestseg.errors import ForestsegWarning
from forestseg.ground.nearest import NearestGroundHeight
from forestseg.ground.normals import NormalsGround
from forestseg.ops.grids.raster import Raster
from forestseg.scene import Ground
from tests.standin import cuda_standin


def sheet(half, step, slope=0.0, z=0.0):
    xy = torch.cartesian_prod(*[torch.arange(-half, half, step) + 0.013] * 2)
    return torch.cat([xy, z + slope * xy[:, :1]], 1)


@pytest.mark.parametrize(("max_height", "roof_is_ground"), [(0.3, False), (None, True)])
def test_level_surfaces_are_ground_but_only_the_lowest_makes_the_terrain(max_height, roof_is_ground):
    floor, roof = sheet(3, 0.15, slope=0.2), sheet(0.5, 0.1, z=4)
    wall = sheet(0.5, 0.1)[:, [2, 0, 1]] + torch.tensor([0, 0, 2])
    cloud = PointCloud(torch.cat([floor, wall, roof]))
    with cuda_standin():
        ground = NormalsGround(max_height=max_height)(cloud)
    on_floor, on_wall, on_roof = ground.mask.split([len(floor), len(wall), len(roof)])
    assert on_floor.all() and not on_wall.any() and (on_roof == roof_is_ground).all()
    assert (ground.terrain.sample(roof) - 0.2 * roof[:, 0]).abs().max() < 0.03


def test_a_slope_over_the_tilt_is_no_ground_and_the_warning_names_the_key():
    cloud = PointCloud(sheet(3, 0.2, slope=math.tan(math.radians(35))))
    with pytest.warns(ForestsegWarning, match="max_tilt_deg"):
        assert not NormalsGround()(cloud).found
    assert NormalsGround(max_tilt_deg=40)(cloud).mask.float().mean() > 0.9


@pytest.mark.parametrize(("horizontal", "expected"), [(True, 4.0), (False, 4 / (1 + 0.5**2))])
def test_height_counts_from_the_nearest_ground_point_which_in_3d_lies_uphill(horizontal, expected):
    xyz = torch.cat([sheet(3, 0.06, slope=0.5), torch.tensor([[0.0, 0.0, 4.0]])])
    ground = Ground(torch.arange(len(xyz)) < len(xyz) - 1, Raster.covering(xyz, 1.0, 0.0))
    with cuda_standin():
        height = NearestGroundHeight(horizontal=horizontal)(PointCloud(xyz), ground)
    assert float(height[-1]) == pytest.approx(expected, abs=0.03)
    assert (height[:-1] == 0).all()


def test_without_ground_points_height_counts_from_the_terrain():
    xyz = torch.tensor([[0.0, 0.0, 4.0]])
    ground = Ground(torch.tensor([False]), Raster.covering(xyz, 1.0, 1.5), found=False)
    assert NearestGroundHeight()(PointCloud(xyz), ground).tolist() == [2.5]
