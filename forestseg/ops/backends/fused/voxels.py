"""The passes over every point that hashing into voxels takes."""

import numpy as np
import torch
from torch import Tensor

from forestseg.ops.backends.fused.kernel import array, in_threads, kernel


def encode(
    xyz: Tensor, size: float, batch: Tensor | None, low: tuple[int, ...], span: tuple[int, ...]
) -> Tensor:
    """(N,) int64 key of each float32 point's batch and cell, in the box of cells from `low`."""
    keys = torch.zeros(len(xyz), dtype=torch.int64, device="cpu") if batch is None else batch.long().clone()
    in_threads(_encode, len(xyz), array(xyz), np.float32(size), low, span, keys.numpy())
    return keys


def sum_steps(xyz: Tensor, step: float, steps: int, inverse: Tensor, count: int) -> Tensor:
    """(3, count) int64 sum of the points' places in their voxels, which are 2ⁿ `steps` of `step` wide."""
    total = inverse.new_zeros(count, 3)
    _sum_steps(array(xyz), np.float32(step), steps - 1, array(inverse), total.numpy())
    return total.T


@kernel
def _encode(
    start: int,
    stop: int,
    xyz: np.ndarray,
    size: float,
    low: tuple[int, ...],
    span: tuple[int, ...],
    keys: np.ndarray,
) -> None:
    for row in range(np.uint64(start), np.uint64(stop)):
        key = keys[row]
        for axis in range(3):
            key = key * span[axis] + np.int64(np.floor(xyz[row, axis] / size)) - low[axis]
        keys[row] = key


@kernel
def _sum_steps(xyz: np.ndarray, step: float, mask: int, inverse: np.ndarray, total: np.ndarray) -> None:
    for row in range(len(xyz)):
        for axis in range(3):
            total[np.uint64(inverse[row]), axis] += np.int64(np.floor(xyz[row, axis] / step)) & mask
