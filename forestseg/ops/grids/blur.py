"""Gaussian smoothing of grids, with a width that may vary from cell to cell."""

import math

import torch
from torch import Tensor
from torch.nn import functional

_REACH = 3.0  # standard deviations, where a weight has fallen to 1%


def gaussian_blur(values: Tensor, sigma: float | Tensor, widest: float | None = None) -> Tensor:
    """Smooth along the last two axes, with zeros beyond the edges.

    Args:
        values: (..., H, W) floats.
        sigma: standard deviation in cells: one number, or (H, W) that changes little over its own length.
        widest: the greatest of an (H, W) `sigma`, if known; it saves a host synchronisation.
    """
    if widest is None:
        widest = float(sigma.max()) if isinstance(sigma, Tensor) else sigma
    radius = math.ceil(_REACH * widest)
    falloff = -0.5 / torch.as_tensor(sigma, dtype=values.dtype, device=values.device).square()
    for axis, padding in ((-1, (radius, radius)), (-2, (0, 0, radius, radius))):
        padded, length = functional.pad(values, padding), values.shape[axis]
        values, total = values.clone(), torch.ones_like(falloff)
        for step in range(1, radius + 1):
            # The cut follows each cell's own width, so that a cell's result does not depend on `widest`.
            exponent = falloff * step**2
            weight = exponent.clamp(min=-(_REACH**2)).exp_().mul_(exponent >= -0.5 * _REACH**2)
            values.addcmul_(padded.narrow(axis, radius - step, length), weight)
            values.addcmul_(padded.narrow(axis, radius + step, length), weight)
            total.add_(weight, alpha=2)
        values.div_(total)
    return values
