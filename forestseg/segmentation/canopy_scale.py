"""How tall a canopy is and how wide its crowns are, read from the cloud and varying over the plot."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.ops.grids.blur import gaussian_blur
from forestseg.ops.grids.raster import Raster, rasterize
from forestseg.ops.segment import segment_sum

_CELL = 0.5
_STAND_CELL = 4.0
_STAND_WIDTH = 15.0  # standard deviation of the window that counts as one stand: some tens of crowns
# Crown radii to choose from. Finer patterns are those of branches and of the scan lines.
_RADII = tuple(1.2 * 2 ** (step / 2) for step in range(6))
_MAX_RADIUS_PER_HEIGHT = 0.6  # wider patterns are groups of trees and the gaps between them
_TOP_POWER = 6  # weighting points by this power of their height leaves the tops, which stand apart
_SHARPNESS = 8  # a radius with 10% less contrast than the best counts under half as much


@dataclass(frozen=True)
class CanopyScale:
    """Smooth maps of a canopy, with a value in every cell.

    Attributes:
        height: of the upper canopy.
        radius: of a typical crown.
        spacing: between points seen from above, where there is canopy.
    """

    height: Raster
    radius: Raster
    spacing: Raster


def canopy_scale(xy: Tensor, height: Tensor) -> CanopyScale:
    """Measure a canopy from (N, 2 or more) evenly thinned vegetation points and their (N,) heights above 0.

    The crown radius is the one at which the tops, seen from above, stand out most from their surroundings.
    """
    grid, stands = Raster.covering(xy, _CELL), Raster.covering(xy, _STAND_CELL)
    stand_of_point, stand_of_cell = stands.index(xy), stands.index(grid.centres())

    def around(values: Tensor, stand: Tensor) -> Tensor:
        total = segment_sum(values.flatten(), stand, stands.values.numel()).view_as(stands.values)
        return gaussian_blur(total, _STAND_WIDTH / _STAND_CELL)

    def smooth_map(part: Tensor, whole: Tensor, default: float) -> Raster:
        return stands.with_values(torch.where(whole > 0, part / whole, default))

    weight = (height / 10) ** _TOP_POWER
    tall = smooth_map(around(weight * height, stand_of_point), around(weight, stand_of_point), 1.0)
    weight = (height / tall.sample(xy)) ** _TOP_POWER
    tops = rasterize(xy, weight, _CELL, "sum").values.nan_to_num_(0.0)
    by_chance = around(weight.square(), stand_of_point)
    contrasts = []
    for radius in _RADII:
        inner, outer = 0.4 * radius / _CELL, 0.64 * radius / _CELL
        band = gaussian_blur(tops, inner) - gaussian_blur(tops, outer)
        # Points scattered at random have this much contrast, most of it at the smallest radii.
        gain = (1 / inner**2 + 1 / outer**2 - 4 / (inner**2 + outer**2)) / (4 * math.pi)
        contrast = around(band.square_(), stand_of_cell) - gain * by_chance
        possible = (radius <= _MAX_RADIUS_PER_HEIGHT * tall.values) | (radius == _RADII[0])
        contrasts.append(contrast.clamp_(min=0) * possible)
    votes = torch.stack(contrasts)
    votes = (votes / votes.amax(0).clamp_(min=1e-30)) ** _SHARPNESS
    logs = votes.new_tensor(_RADII).log_()[:, None, None]
    radii = smooth_map((votes * logs).sum(0), votes.sum(0), math.log(_RADII[0]))

    per_square_metre = rasterize(xy, torch.ones_like(height), 1.0, "sum")
    company = per_square_metre.values.view(-1)[per_square_metre.index(xy)]
    spacing = smooth_map(
        around(company.rsqrt_(), stand_of_point), around(torch.ones_like(height), stand_of_point), 1.0
    )
    return CanopyScale(tall, radii.with_values(radii.values.exp()), spacing)
