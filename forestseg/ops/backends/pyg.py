"""The primitives of `backend=torch_cluster`. Inputs are checked and not empty."""

import math

import torch
from torch import Tensor

from forestseg.ops.backends import tensor_neighbours
from forestseg.ops.segment import segment_count

_CUDA_NEIGHBOURS = 100  # the most that torch-cluster's CUDA kernel finds


def nearest(
    xyz: Tensor, k: int, query: Tensor, batch: Tensor | None, query_batch: Tensor | None, limit: float
) -> tuple[Tensor, Tensor]:
    """(Q, k) index and distance of the nearest points."""
    from torch_cluster import knn

    if xyz.is_cuda and k > _CUDA_NEIGHBOURS:
        return tensor_neighbours.nearest(xyz, k, query, batch, query_batch, limit)
    order, query_order, batches = _by_batch(xyz, query, batch, query_batch)
    row, point = knn(xyz[order], query[query_order], k, *batches, num_workers=torch.get_num_threads())
    size = segment_count(row, len(query))
    slot = torch.arange(len(row), device=row.device) - (size.cumsum(0) - size)[row]
    row, point = query_order[row], order[point]
    index, distance = row.new_full((len(query), k), -1), xyz.new_full((len(query), k), math.inf)
    index[row, slot], distance[row, slot] = point, (query[row] - xyz[point]).norm(dim=1)
    distance, column = distance.sort(stable=True)
    return index.gather(1, column), distance


def within(
    xyz: Tensor, radius: float, query: Tensor, batch: Tensor | None, query_batch: Tensor | None
) -> tuple[Tensor, Tensor]:
    """(P,) query and point of every pair within the radius, in no order."""
    from torch_cluster import radius as find

    order, query_order, batches = _by_batch(xyz, query, batch, query_batch)
    points, queries, most = xyz[order], query[query_order], 64
    while True:  # torch-cluster silently stops at `most` matches
        row, point = find(points, queries, radius, *batches, max_num_neighbors=most)
        if int(segment_count(row, len(query)).max()) < most:
            return query_order[row], order[point]
        most *= 4


def lower(values: Tensor, index: Tensor, offers: Tensor) -> None:
    """Lower `values[index]` to the offers, in place."""
    from torch_scatter import scatter_min

    scatter_min(offers, index, out=values)


def _by_batch(
    xyz: Tensor, query: Tensor, batch: Tensor | None, query_batch: Tensor | None
) -> tuple[Tensor, Tensor, tuple[Tensor | None, Tensor | None]]:
    """The orders that sort points and queries by batch, as torch-cluster needs, and the sorted batches."""
    if batch is None or query_batch is None:
        return (
            torch.arange(len(xyz), device=xyz.device),
            torch.arange(len(query), device=xyz.device),
            (None, None),
        )
    numbers = torch.cat([batch, query_batch]).unique(return_inverse=True)[1]
    batch, order = numbers[: len(xyz)].sort(stable=True)
    query_batch, query_order = numbers[len(xyz) :].sort(stable=True)
    return order, query_order, (batch, query_batch)
