import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from forestseg.errors import UserError
from forestseg.ops import chunks
from forestseg.ops.spatial.voxels import voxel_downsample, voxelize, voxelize_cells


def scattered(count, seed=0):
    return torch.rand(count, 3, generator=torch.Generator().manual_seed(seed)) * 2 - 1


def centroids(xyz, size):
    return voxel_downsample(xyz, size)[0]


@settings(max_examples=10)
@given(st.integers(0, 300), st.sampled_from([2.0**-17, 0.25, 4]), st.integers(1, 3))
def test_voxels_are_the_distinct_cells_of_each_batch_in_order(on_backend, monkeypatch, count, size, batches):
    monkeypatch.setattr(chunks, "_CPU_BYTES", 10_000)
    xyz = scattered(count).repeat(2, 1)
    batch = torch.arange(len(xyz)) % batches
    cells = np.column_stack([batch.numpy(), np.floor(xyz.numpy() / size)])
    cells, inverse, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    means = np.stack([np.bincount(inverse.ravel(), column) / counts for column in xyz.numpy().T], 1)

    def pool(xyz, batch):
        found, voxels = voxel_downsample(xyz, size, batch)
        rows = [voxels.batch[:, None], voxels.cells, voxels.counts[:, None], found]
        return torch.cat([row.double() for row in rows], 1)[voxels.inverse]

    expected = np.column_stack([cells, counts, means])[inverse.ravel()]
    np.testing.assert_allclose(on_backend(pool, xyz, batch), expected, atol=size * 2e-5 + 1e-7, rtol=0)
    assert voxelize(xyz, size, batch).inverse.tolist() == inverse.ravel().tolist()


def test_centroids_are_bit_for_bit_the_same_for_any_order_and_backend(on_backend):
    xyz = scattered(5000)
    assert torch.equal(on_backend(centroids, xyz.flip(0), 0.3), centroids(xyz, 0.3))


def test_a_stray_kilometres_away_costs_one_voxel(on_backend):
    xyz = torch.cat([scattered(3000) * 0.004 + 0.005, torch.tensor([[9e3, -9e3, 5e2]])])
    assert len(on_backend(centroids, xyz, 0.01)) == 2


def test_look_ups_stay_within_the_batch_and_do_not_wrap(device):
    cells = torch.tensor([[0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 0, 1]], device=device)
    voxels = voxelize_cells(cells, batch=torch.tensor([0, 0, 0, 1], device=device))
    assert voxels.neighbour(0, 0, 1).tolist() == [1, -1, -1, -1]
    assert voxels.neighbour(0, 0, 4).tolist() == [-1] * 4
    assert voxels.lookup(cells, torch.ones_like(cells[:, 0])).tolist() == [-1, 3, -1, 3]


@pytest.mark.parametrize(
    ("far", "size", "cause"), [(1, 0, "above 0"), (math.nan, 1, "NaN or infinite"), (1e7, 0.01, "crop it")]
)
def test_what_cannot_be_hashed_is_named(far, size, cause):
    with pytest.raises(UserError, match=cause):
        voxelize(torch.tensor([[0.0] * 3, [far] * 3]), size)
