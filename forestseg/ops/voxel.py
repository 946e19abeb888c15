"""Sparse voxels: hashing, pooling and look-up, with no dense grid."""

from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.errors import UserError
from forestseg.ops.segment import segment_count, segment_mean, segment_sum

# Positions within a voxel are summed as integers of this many steps an edge, which makes a centroid
# independent of the order of the points and of the device.
_STEPS = 1 << 16


@dataclass(frozen=True)
class Voxels:
    """The occupied voxels of a cloud, sorted by batch, then x, y and z.

    Attributes:
        size: edge length. Voxel (i, j, k) covers [i · size, (i + 1) · size) and so on.
        cells: (V, 3) int64 voxel coordinates.
        batch: (V,) int64.
        inverse: (N,) int64 voxel of each point.
        counts: (V,) int64 points in each voxel.
        keys: (V,) int64 ascending hash of batch and cell.
        low, span: the box of cells that the keys number, one cell wider than the occupied ones.
    """

    size: float
    cells: Tensor
    batch: Tensor
    inverse: Tensor
    counts: Tensor
    keys: Tensor
    low: tuple[int, int, int]
    span: tuple[int, int, int]

    def __len__(self) -> int:
        return len(self.keys)

    def centres(self) -> Tensor:
        """(V, 3) float32 middle of each voxel."""
        return (self.cells + 0.5) * self.size

    def centroids(self, xyz: Tensor) -> Tensor:
        """(V, 3) mean of the (N, 3) points in each voxel, bit for bit the same for any point order."""
        columns = []
        for axis in range(3):
            steps = (xyz[:, axis] / self.size).mul_(_STEPS).floor_().long().bitwise_and_(_STEPS - 1)
            within = (segment_sum(steps, self.inverse, len(self)) / self.counts + 0.5) / _STEPS
            columns.append((self.cells[:, axis] + within) * self.size)
        return torch.stack(columns, 1).to(xyz.dtype)

    def mean(self, values: Tensor) -> Tensor:
        """(V, ...) mean of (N, ...) float values in each voxel."""
        return segment_mean(values, self.inverse, len(self))

    def lookup(self, cells: Tensor, batch: Tensor | None = None) -> Tensor:
        """(...,) index of the voxel at each of the (..., 3) int64 cells, or -1 where it is empty."""
        shifted = cells - cells.new_tensor(self.low)
        inside = ((shifted >= 0) & (shifted < cells.new_tensor(self.span))).all(-1)
        keys = shifted[..., 0] if batch is None else batch * self.span[0] + shifted[..., 0]
        keys = (keys * self.span[1] + shifted[..., 1]) * self.span[2] + shifted[..., 2]
        return self._find(keys.masked_fill_(~inside, -1))

    def neighbour(self, dx: int, dy: int, dz: int) -> Tensor:
        """(V,) index of the voxel at that offset from each voxel, within its batch, or -1."""
        if max(abs(dx), abs(dy), abs(dz)) > 1:
            return self.lookup(self.cells + self.cells.new_tensor([dx, dy, dz]), self.batch)
        return self._find(self.keys + ((dx * self.span[1] + dy) * self.span[2] + dz))

    def _find(self, keys: Tensor) -> Tensor:
        if not len(self):
            return torch.full_like(keys, -1)
        index = torch.searchsorted(self.keys, keys).clamp_(max=len(self) - 1)
        return index.masked_fill_(self.keys[index] != keys, -1)


def voxelize(xyz: Tensor, size: float, batch: Tensor | None = None) -> Voxels:
    """Hash (N, 3) points into cubes of edge `size`, apart for each value of the (N,) int64 `batch`."""
    if not size > 0:
        raise UserError(f"A voxel size must be above 0, but is {size!r}.")
    return _hash([(xyz[:, axis] / size).floor_() for axis in range(3)], size, batch)


def voxelize_cells(cells: Tensor, size: float = 1.0, batch: Tensor | None = None) -> Voxels:
    """Hash (N, 3) int64 voxel coordinates, which may repeat."""
    return _hash(list(cells.unbind(1)), size, batch)


def voxel_downsample(xyz: Tensor, size: float, batch: Tensor | None = None) -> tuple[Tensor, Voxels]:
    """The (V, 3) centroid of each occupied voxel, and the voxels."""
    voxels = voxelize(xyz, size, batch)
    return voxels.centroids(xyz), voxels


def _hash(columns: list[Tensor], size: float, batch: Tensor | None) -> Voxels:
    keys = columns[0].new_zeros(len(columns[0]), dtype=torch.int64) if batch is None else batch.clone()
    low, span = [0, 0, 0], [1, 1, 1]
    if len(keys):
        bounds = torch.stack([torch.stack(column.aminmax()).double() for column in [*columns, keys]]).tolist()
        low = [int(least) - 1 for least, _ in bounds[:3]]
        span = [int(most) - int(least) + 3 for least, most in bounds[:3]]
        if (int(bounds[3][1]) + 1) * span[0] * span[1] * span[2] >= 1 << 63:
            raise UserError(
                f"The cloud spans {max(span) * size:.0f} m, too much for voxels of {size:g} m: "
                "crop it or use larger voxels."
            )
    for column, least, width in zip(columns, low, span, strict=True):
        keys.mul_(width).add_(column.long()).sub_(least)
    keys, order = keys.sort()
    keys, run = torch.unique_consecutive(keys, return_inverse=True)
    inverse = torch.empty_like(order).scatter_(0, order, run)
    rest, decoded = keys, []
    for least, width in zip(low[::-1], span[::-1], strict=True):
        above = rest // width
        decoded.append(rest - above * width + least)
        rest = above
    cells = torch.stack(decoded[::-1], 1)
    counts = segment_count(run, len(keys))
    return Voxels(size, cells, rest, inverse, counts, keys, (low[0], low[1], low[2]), (span[0], span[1], span[2]))
