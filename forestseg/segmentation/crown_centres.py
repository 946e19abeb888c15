"""The centres of crowns: the places in 3D where foliage is densest."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from forestseg.ops.grids.blur import gaussian_blur
from forestseg.ops.grids.raster import Raster
from forestseg.ops.segment import segment_sum

Width = Callable[[Tensor], Tensor]
"""The kernel's horizontal standard deviation at each of (n, 3) places: x, y and height."""

_CELLS_PER_WIDTH = 2.0
_LAYERS_PER_DEPTH = 1.5
_VERTICAL_REACH = 4.0  # depths, beyond which a point adds nothing to a layer


def crown_centres(xyh: Tensor, width: Width, depth: float) -> Tensor:
    """Find the peaks of a Gaussian density of the points, one horizontal layer at a time.

    Args:
        xyh: (N, 3) x, y and a height above ground that is over 0; N is at least 1.
        depth: its vertical standard deviation, as a share of the height: tall trees have deep crowns.

    Returns:
        (C, 3) peaks, from the lowest to the highest.
    """
    local, level = width(xyh), xyh[:, 2].log()
    narrowest, widest, lowest, highest = torch.stack([*local.aminmax(), *level.aminmax()]).tolist()
    grid = Raster.covering(xyh, narrowest / _CELLS_PER_WIDTH)
    index, centres = grid.index(xyh), grid.centres()
    step = depth / _LAYERS_PER_DEPTH

    def density(layer: int) -> tuple[Tensor, Tensor]:
        rise = (level - layer * step) / depth
        # Weighting by height favours the upper crowns, which stand further apart than the lower ones.
        weight = xyh[:, 2] * (-0.5 * rise.square()).exp() * (rise.abs() < _VERTICAL_REACH)
        sigma = width(functional.pad(centres, (0, 1), value=math.exp(layer * step))).clamp_(narrowest, widest)
        image = segment_sum(weight, index, len(centres)).view_as(grid.values)
        image = gaussian_blur(image, sigma.view_as(image) / grid.cell, widest / grid.cell)
        return image, functional.max_pool2d(image[None], 3, 1, 1)[0]

    first = math.floor(lowest / step)
    below, (image, around) = torch.zeros_like(grid.values), density(first)
    peaks = []
    for layer in range(first, math.ceil(highest / step) + 1):
        upper, above = density(layer + 1)
        found = centres[((image == around) & (image > below) & (image >= above)).view(-1)]
        peaks.append(functional.pad(found, (0, 1), value=math.exp(layer * step)))
        below, image, around = around, upper, above
    return torch.cat(peaks)
