"""Voxel centroids joined to their nearest neighbours."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Graph:
    """The geometry that a head may look at.

    Attributes:
        xyz: (V, 3) positions.
        batch: (V,) int64 ascending tree, or training patch, of each voxel, from 0.
        neighbours: (V, k) int64, nearest first. A voxel is its own first neighbour, and stands in for the
            ones it lacks.
    """

    xyz: Tensor
    batch: Tensor
    neighbours: Tensor

    def __len__(self) -> int:
        return len(self.xyz)


def fill_with_self(index: Tensor) -> Tensor:
    """Replace each -1 in a (V, k) neighbour index by the number of its row."""
    return torch.where(index < 0, torch.arange(len(index), device=index.device)[:, None], index)


def neighbour_mean(values: Tensor, index: Tensor) -> Tensor:
    """(Q, C) mean of the (V, C) values over each row of a (Q, k) index, without a (Q, k, C) tensor."""
    return torch.nn.functional.embedding_bag(index, values, mode="sum") / index.shape[1]


def gather_rows(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`, by the operator that is several times faster on the CPU, backward too."""
    return values.index_select(0, index.reshape(-1)).view(*index.shape, *values.shape[1:])
