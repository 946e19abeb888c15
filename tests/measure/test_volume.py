import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from forestseg.cloud import PointCloud
from forestseg.config.build import build
from forestseg.config.compose import compose
from forestseg.errors import ForestsegWarning, UserError
from forestseg.measure.volume import VoxelVolume
from forestseg.ops.grids.raster import Raster
from forestseg.scene import Trees
from tests.standin import cuda_standin


def trees(*clouds, spacing=0.002, device="cpu"):
    xyz = torch.tensor(np.concatenate(clouds), dtype=torch.float32, device=device)
    batch = torch.tensor(np.repeat(range(len(clouds)), [len(cloud) for cloud in clouds]), device=device)
    count = len(clouds) if len(xyz) else 0
    return Trees(PointCloud(xyz), batch, count, xyz[:, 2], Raster.covering(xyz, 1, 0), spacing)


def pipe(radius, count=200_000):
    """The side of an upright cylinder 1 m tall."""
    turn, z = np.random.default_rng(0).random((2, count))
    return np.column_stack(
        [radius * np.cos(2 * np.pi * turn) + 0.013, radius * np.sin(2 * np.pi * turn) + 0.027, z]
    )


def test_a_voxel_counts_its_edge_times_the_extent_of_its_points(device):
    one = [(0.01, 0.02, 0.05), (0.11, 0.07, 0.06)]
    two = [(0.01, 0.01, 0.1), (0.19, 0.19, 0.1), (0.01, 0.01, 0.3)]
    volume = VoxelVolume()(trees(one, two, device=device))
    assert volume.tolist() == pytest.approx([0.2 * 0.1 * 0.05, 0.2 * 0.18**2], rel=1e-5)


def test_a_solid_block_has_its_volume():
    block = np.random.default_rng(0).random((300_000, 3)) * [0.93, 0.51, 1.0]
    assert VoxelVolume()(trees(block)).item() == pytest.approx(0.93 * 0.51, rel=0.01)


def test_closing_fills_a_hollow_stem_to_within_its_rim_of_voxels():
    radius, size = 0.15, 0.02
    true = math.pi * radius**2
    assert VoxelVolume(size, closing_radius=12)(trees(pipe(radius))).item() == pytest.approx(true, rel=0.15)
    assert VoxelVolume(size, closing_radius=0)(trees(pipe(radius))).item() < 0.15 * true


@given(st.integers(0, 1000), st.integers(1, 3))
def test_the_filled_voxels_are_those_of_a_horizontal_closing(seed, radius):
    occupied = np.pad(np.random.default_rng(seed).random((8, 7, 3)) < 0.4, 4)
    element = ndimage.generate_binary_structure(2, 1)[..., None]
    added = ndimage.binary_closing(occupied, element, radius).sum() - occupied.sum()
    centres = (np.argwhere(occupied) - 6.5) * 0.2  # a lone point has no extent, so only filled voxels count
    assert VoxelVolume(0.2, radius)(trees(centres)).item() == pytest.approx(added * 0.2**3, rel=1e-5)


def test_shuffled_points_on_the_path_of_cuda_give_the_same_volumes():
    clouds = [pipe(0.3, 3000), pipe(0.1, 2000)]
    shuffled = trees(*(np.random.default_rng(0).permutation(cloud) for cloud in clouds))
    with cuda_standin():
        volume = VoxelVolume()(shuffled)
    assert volume.tolist() == pytest.approx([VoxelVolume()(trees(cloud)).item() for cloud in clouds])


def test_no_trees():
    assert VoxelVolume()(trees(np.zeros((0, 3)))).tolist() == []


def test_points_too_sparse_for_the_voxels_get_a_warning():
    with pytest.warns(ForestsegWarning, match=r"volume\.voxel_size to 1\.20"):
        VoxelVolume()(trees(pipe(1, 50), spacing=0.3))


def test_the_config_holds_the_defaults_and_bad_settings_are_refused():
    assert build(compose().volume, "volume") == VoxelVolume()
    for name, value in [("voxel_size", 0), ("closing_radius", -1), ("closing_radius", 1.5)]:
        with pytest.raises(UserError, match=name):
            VoxelVolume(**{name: value})
