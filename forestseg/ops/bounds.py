"""The box around a cloud."""

import torch
from torch import Tensor

_ABREAST = 128  # points reduced side by side: over rows of only three numbers, a reduction is not vectorised


def bounding_box(points: Tensor) -> Tensor:
    """(2, D) least and greatest of (N, D) points, at least one. NaN spreads."""
    whole = len(points) - len(points) % _ABREAST
    if whole and points.is_contiguous():
        rows = points[:whole].view(-1, _ABREAST * points.shape[1])
        points = torch.cat(
            [torch.stack([rows.amin(0), rows.amax(0)]).view(-1, points.shape[1]), points[whole:]]
        )
    return torch.stack(points.aminmax(dim=0))
