"""What beams leave behind in the voxels. Tallies of different beams add up, so tiles can share the work."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from forestseg.ops.grids.traversal import VoxelGrid, path_lengths
from forestseg.ops.segment import segment_sum
from forestseg.stand.rays.projection import basis

RING_DEG = 5
RINGS = 180 // RING_DEG
BATCH = 1_500_000  # beams traced at once


def pack_grid(grid: VoxelGrid, device: torch.device) -> Tensor:
    """The grid as a sum, which is how it gets from one stage to the next."""
    return torch.tensor([grid.size, *grid.first, *grid.shape], dtype=torch.float64, device=device)


def unpack_grid(packed: Tensor) -> VoxelGrid:
    size, *numbers = packed.tolist()
    x, y, z, columns, rows, layers = map(int, numbers)
    return VoxelGrid(size, (x, y, z), (columns, rows, layers))


def free_paths(origin: Tensor, end: Tensor, share: Tensor, grid: VoxelGrid) -> Tensor:
    """(X, Y, Z, 3) path of the beams from their (B, 3) origins, times their (B,) share and the `basis`."""
    return path_lengths(origin, end, basis(cosines(origin, end)) * share[:, None], grid)


def hits(xyz: Tensor, share: Tensor, grid: VoxelGrid) -> Tensor:
    """(X, Y, Z) sum of the (N,) shares of the (N, 3) returns."""
    return segment_sum(share, grid.index(xyz) + 1, len(grid) + 1)[1:].view(grid.shape)


def by_ring(cosine: Tensor, share: Tensor) -> Tensor:
    """(RINGS,) sum of the (N,) shares of beams, by their angle from the zenith."""
    ring = (cosine.clamp(-1, 1).acos_().rad2deg_() / RING_DEG).long().clamp_(max=RINGS - 1)
    return segment_sum(share.double(), ring, RINGS)


def cosines(origin: Tensor, end: Tensor) -> Tensor:
    """(B,) cosine of each beam's zenith angle."""
    return normalize(end - origin, dim=1)[:, 2]
