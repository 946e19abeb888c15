"""Terrain under reflections, ridges, logs and stems, and without any ground."""

import math
from contextlib import nullcontext

import pytest
import torch

from forestseg.cloud import PointCloud
from forestseg.ground.absent import NoGround
from forestseg.ground.smrf import Smrf
from tests.standin import cuda_standin

FEET = torch.tensor([[x, y] for x in (-4.1, 0.1, 4.2) for y in (-2.6, 2.4)])


def uniform(*shape, seed=0):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed))


def floor(height, count=12000, noise=0.02):
    xy = (uniform(count, 2) - 0.5) * torch.tensor([14.0, 10.0])
    return torch.cat([xy, (height(xy) + noise * (uniform(count, seed=1) - 0.5))[:, None]], 1)


def tree(seed):
    """A stem of 30 cm with a crown from 3 to 8 m."""
    turn, rise, out = uniform(3, 3000, seed=seed)
    radius = torch.where((rise > 0.375) & (out < 0.5), 5.8 * out * (1 - rise), 0.15)
    return torch.stack([radius * (turn * math.tau).cos(), radius * (turn * math.tau).sin(), 8 * rise], 1)


def trees(height):
    feet = torch.cat([FEET, height(FEET)[:, None]], 1)
    return torch.cat([tree(seed) + foot for seed, foot in enumerate(feet)])


def level(xy):
    return 0 * xy[:, 0]


def error(ground, height, xy=FEET):
    return float((ground.terrain.sample(xy) - height(xy)).abs().max())


@pytest.mark.parametrize(("depth", "every"), [(2.5, 10), (8, 10), (8, 1)])
def test_mirror_images_of_stems_and_whole_crowns_are_strays(depth, every):
    standing = trees(level)
    mirror = standing[(standing[:, 2] > 0.3) & (standing[:, 2] < depth)][::every] * torch.tensor([1, 1, -1])
    ground = Smrf()(PointCloud(torch.cat([mirror, floor(level), standing])))
    assert ground.terrain.values.abs().max() < 0.05
    assert ground.below[: len(mirror)].all() and not ground.below[len(mirror) :].any()


SHAPES = {
    "sharp ridge": lambda xy: -0.84 * (0.8 * xy[:, 0] + 0.6 * xy[:, 1]).abs(),
    "knoll": lambda xy: -0.84 * (xy.square().sum(1) + 1).sqrt(),
    "gully": lambda xy: 0.84 * (xy[:, 0].square() + 0.25).sqrt(),
    "bank": lambda xy: 2 * (xy[:, 0] - 2).tanh(),
}


@pytest.mark.parametrize(("shape", "noise"), [*((shape, 0.2) for shape in SHAPES), ("sharp ridge", 0.02)])
def test_steep_landforms_keep_their_shape(shape, noise):
    height = SHAPES[shape]
    points = floor(height, noise=noise)
    ground = Smrf()(PointCloud(torch.cat([points, trees(height)])))
    assert error(ground, height) < 0.1
    assert ground.mask[: len(points)].float().mean() > 0.9


def test_a_rough_ravine_beside_a_plateau_is_no_reflection():
    points = floor(lambda xy: -1.5 * xy[:, 0].clamp(min=0))
    assert Smrf()(PointCloud(points)).below.float().mean() < 0.01


def test_a_log_in_its_own_shadow_and_the_feet_of_stems_are_not_ground():
    along, turn = uniform(2, 6000, seed=3)
    log = torch.stack([8 * along - 4, 0.2 * (turn * math.pi).cos(), 0.15 + 0.2 * (turn * math.pi).sin()], 1)
    points, standing = floor(level, count=3000), trees(level)
    points = points[(points[:, 0].abs() > 4) | (points[:, 1].abs() > 0.7)]
    cloud = PointCloud(torch.cat([log, standing, points]))
    with cuda_standin():
        ground = Smrf()(cloud)
    on_log, on_trees, on_floor = ground.mask.split([len(log), len(standing), len(points)])
    assert error(ground, level, log) < 0.05
    assert not on_log.any() and standing[on_trees, 2].max() < 0.06 and on_floor.float().mean() > 0.98


@pytest.mark.parametrize(("east", "north"), [(0, 0), (0.47, 0), (0.5, -0.45)])
def test_trees_without_ground_stand_on_their_own_feet_on_any_slope(east, north):
    def height(xy):
        return east * xy[:, 0] + north * xy[:, 1]

    overhang = tree(9) + torch.tensor([7.5, 0, 7.5 * east])
    cloud = PointCloud(torch.cat([trees(height), overhang[overhang[:, 2] > 7.5 * east + 3]]))
    with cuda_standin() if north else nullcontext():
        ground = NoGround()(cloud)
    assert error(ground, height, torch.cat([FEET, torch.tensor([[7.5, 0]])])) < 0.15
