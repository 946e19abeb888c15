"""The lowest surface of a cloud, and what can be read from it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from forestseg.ops.grids.filters import inpaint
from forestseg.ops.grids.raster import Raster
from forestseg.ops.segment import segment_min
from forestseg.ops.shapes.fits import weighted_least_squares
from forestseg.ops.shapes.pca import local_pca
from forestseg.ops.spatial.neighbours import knn

_SHEET_NEIGHBOURS = 12
# A sheet's points lie within this share of their spread from one plane. Forest floors measure under half
# of it, the undersides of crowns over twice as much.
_SHEET_ROUGHNESS = 0.1
_SHEET_MIN_NORMAL_Z = 0.6  # no steeper than 53°
# A sheet's neighbours are at most this many times as far as the nearest cells: it fills a quarter of them.
_SHEET_REACH = 2.0


@dataclass(frozen=True)
class Lows:
    """The lowest point of each occupied cell of a grid.

    Attributes:
        grid: all NaN.
        cell: (L,) flat index of each point's cell.
        xyz: (L, 3).
    """

    grid: Raster
    cell: Tensor
    xyz: Tensor

    def image(self, values: Tensor, keep: Tensor | None = None) -> Tensor:
        """(H, W) holding (L,) values; NaN in empty cells and where `keep` is false."""
        image = self.grid.values.clone()
        image.view(-1)[self.cell] = values if keep is None else values.masked_fill(~keep, torch.nan)
        return image


def lowest_points(xyz: Tensor, cell: float) -> Lows:
    """The lowest of the (N, 3) points in each cell. Of equals, the least x and y stand for all."""
    grid = Raster.covering(xyz, cell)
    index, count = grid.index(xyz), grid.values.numel()
    z = segment_min(xyz[:, 2], index, count)
    lowest = (xyz[:, 2] == z.index_select(0, index)).nonzero()[:, 0]
    occupied = z.isfinite().nonzero()[:, 0]
    return Lows(grid, occupied, segment_min(xyz[lowest], index[lowest], count)[occupied])


class Patches(NamedTuple):
    """The plane through each of L lowest points and its neighbours.

    Attributes:
        index: (L, K) int64 neighbours.
        normal: (L, 3).
        roughness: (L,) their scatter about the plane as a share of their spread; inf where they are too
            steep or too scattered to be ground.
    """

    index: Tensor  # type: ignore[assignment]
    normal: Tensor
    roughness: Tensor

    def flat(self, roughness: float = _SHEET_ROUGHNESS) -> Tensor:
        return self.roughness < roughness


def patches_of(lows: Tensor) -> Patches:
    """Fit a plane around each of the (L, 3) lowest points."""
    if len(lows) < _SHEET_NEIGHBOURS:
        index = lows.new_zeros(len(lows), 0, dtype=torch.int64)
        return Patches(index, torch.zeros_like(lows), lows.new_full((len(lows),), torch.inf))
    near = knn(lows, _SHEET_NEIGHBOURS)
    reach = knn(lows * lows.new_tensor([1, 1, 0]), _SHEET_NEIGHBOURS).distance[:, -1]
    shape = local_pca(lows, near.index)
    normal, roughness = shape.vectors[:, 2], (shape.values[:, 2] / shape.values[:, 1]).sqrt()
    unbroken = (normal[:, 2].abs() > _SHEET_MIN_NORMAL_Z) & (near.distance[:, -1] < _SHEET_REACH * reach)
    return Patches(near.index, normal, roughness.masked_fill(~unbroken, torch.inf))


def on_sheet(lows: Tensor) -> Tensor:
    """(L,) bool: which of the (L, 3) lowest points lie in a smooth, unbroken, not too steep surface."""
    return patches_of(lows).flat()


def trend_plane(xyz: Tensor, weight: Tensor) -> Tensor:
    """(3,) slope along x, slope along y and level of the plane nearest the weighted points, in L1."""
    design = torch.cat([xyz[:, :2], xyz.new_ones(len(xyz), 1)], 1).double()
    z, segment = xyz[:, 2].double(), xyz.new_zeros(len(xyz), dtype=torch.int64)
    robust = torch.ones_like(z)
    for _ in range(6):
        plane = weighted_least_squares(design, z, segment, 1, weight * robust)[0].nan_to_num(0.0)
        robust = 1 / (z - design @ plane).abs().clamp(min=0.2)
    return plane.float()


def plane_height(plane: Tensor, xy: Tensor) -> Tensor:
    """(N,) z of a `trend_plane` at the (N, 2 or more) points."""
    return xy[:, 0] * plane[0] + xy[:, 1] * plane[1] + plane[2]


def stretch(lows: Lows, keep: Tensor, plane: Tensor) -> Raster:
    """A surface through the kept lowest points that goes on parallel to `plane` beyond them."""
    relief = inpaint(lows.image(lows.xyz[:, 2] - plane_height(plane, lows.xyz), keep)).nan_to_num(0.0)
    return lows.grid.with_values(relief.view(-1) + plane_height(plane, lows.grid.centres()))
