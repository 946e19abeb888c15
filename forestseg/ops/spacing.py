"""The typical distance between a cloud's points."""

import math

import torch
from torch import Tensor

from forestseg.ops.neighbours import knn

_SAMPLE = 60_000  # points searched, about
_COLUMNS = 200  # upright columns that the sample is drawn from, about
_COPIES = 3  # duplicates of a point that are looked past


def scramble(keys: Tensor) -> Tensor:
    """Floats in [0, 1) that look random but depend only on the int64 `keys`."""
    mixed = keys * 6364136223846793005 + 1442695040888963407
    mixed = (mixed ^ (mixed >> 29)) * -4658895280553007687
    return ((mixed >> 32) & 0xFFFFFF) / (1 << 24)


def point_spacing(xyz: Tensor) -> float:
    """The median distance from one of the (N, 3) points to the nearest other; 0 if all coincide.

    A large cloud is sampled by whole columns that are chosen by position, so its order does not matter.
    """
    share = _SAMPLE / max(len(xyz), 1)
    if share < 0.5:
        bits = xyz.contiguous().view(torch.int32)
        few = xyz[((bits[:, 0] ^ bits[:, 1] ^ bits[:, 2]) % 251) == 0, :2]
        few = (few if len(few) else xyz[:, :2]).sort(0).values
        extent = (few[len(few) * 9 // 10] - few[len(few) // 10]).clamp(min=0.1).prod().sqrt()
        column = (xyz[:, :2] / (extent / math.sqrt(_COLUMNS / share))).floor_().int()
        keys = column[:, 0].long().mul_(1 << 24).add_(column[:, 1])
        sample = xyz[scramble(keys) < share]
        xyz = sample if len(sample) > _COLUMNS else xyz
    distance = knn(xyz, _COPIES + 2).distance
    nearest = distance.masked_fill(distance == 0, torch.inf).amin(1)
    nearest = nearest[nearest.isfinite()]
    return float(nearest.median()) if len(nearest) else 0.0
