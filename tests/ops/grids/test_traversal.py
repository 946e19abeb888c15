from itertools import product

import pytest
import torch

from forestseg.ops import VoxelGrid, path_lengths
from forestseg.ops.grids import traversal

GRID = VoxelGrid(0.5, (-2, 1, -1), (5, 3, 4))


def naive(start, end, weights, grid):
    """Clip every segment to every voxel."""
    total = torch.zeros(*grid.shape, weights.shape[1], dtype=torch.float64)
    start, run = start.double(), (end - start).double()
    for cell in product(*map(range, grid.shape)):
        low = (torch.tensor(cell) + torch.tensor(grid.first)) * grid.size
        near, far = (low - start) / run, (low + grid.size - start) / run
        enter, leave = torch.minimum(near, far).amax(1), torch.maximum(near, far).amin(1)
        total[cell] = (
            (leave.clamp(0, 1) - enter.clamp(0, 1)).clamp(min=0) * run.norm(dim=1)
        ) @ weights.double()
    return total.float()


@pytest.fixture(autouse=True)
def fuse_any_number(monkeypatch):
    monkeypatch.setattr(traversal, "_FUSED_SEGMENTS", 1)


@pytest.mark.parametrize("count", [0, 1, 9000])
def test_lengths_are_those_of_clipping_each_segment_to_each_voxel(on_backend, count):
    random = torch.rand(count, 9, generator=torch.Generator().manual_seed(count))
    start, end, weights = random[:, :3] * 5 - 2, random[:, 3:6] * 5 - 2, random[:, 6:]
    end[1::7, 0], end[2::7, 1:], end[3::7] = start[1::7, 0], start[2::7, 1:], start[3::7]
    found = on_backend(path_lengths, start, end, weights, GRID)
    torch.testing.assert_close(found, naive(start, end, weights, GRID), atol=1e-4, rtol=1e-4)


def test_segments_through_corners_and_along_faces_count_once(on_backend):
    start = torch.tensor([[-1.0, 0.5, -0.5], [-9.0, 1.0, 0.0], [0.5, 2.0, 1.0]])
    end = torch.tensor([[0.5, 2.0, 1.0], [9.0, 1.0, 0.0], [-1.0, 0.5, -0.5]])
    found = on_backend(path_lengths, start, end, torch.eye(3), GRID)
    diagonal = 0.5 * 3**0.5
    assert found.sum((0, 1, 2)).tolist() == pytest.approx([3 * diagonal, 2.5, 3 * diagonal])
    assert found[range(3), range(3), range(3), 2].tolist() == pytest.approx([diagonal] * 3)


def test_a_voxel_holds_its_own_centre():
    index = torch.arange(len(GRID))
    assert GRID.index(GRID.centres(index)).equal(index)
    assert GRID.index(torch.tensor([[-1.01, 1.0, 0.0], [0.0, 1.0, 1.5]])).tolist() == [-1, -1]
