"""The CPU primitives of `backend=auto`, from pykdtree and SciPy. Inputs are checked and not empty."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from forestseg.ops.backends import numpy_paths, tensor_neighbours
from forestseg.ops.chunks import map_chunks

# pykdtree compares each copy of a point with every other, which takes minutes on a scanner's rows of 0, 0, 0.
_MOST_COPIES, _COPY_SAMPLE = 100, 2048
_STEPPING_EDGES = 400_000  # a smaller graph fits the cache, and Dijkstra's algorithm is faster


def nearest(
    xyz: Tensor, k: int, query: Tensor, batch: Tensor | None, query_batch: Tensor | None, limit: float
) -> tuple[Tensor, Tensor]:
    """(Q, k) index and distance of the nearest points. What lies beyond `limit` is left undefined but far."""
    from pykdtree.kdtree import KDTree

    points, queries, reach = _apart(xyz, query, batch, query_batch)
    if _mean_copies(points) > _MOST_COPIES:
        return tensor_neighbours.nearest(xyz, k, query, batch, query_batch, limit)
    tree = KDTree(points, leafsize=16)
    bound = min(limit * 1.0001 + 1e-12, reach)  # pykdtree's bound is exclusive
    index = torch.empty(len(query), k, dtype=torch.int64, device=xyz.device)
    distance = xyz.new_empty(len(query), k)

    def look_up(rows: slice) -> None:
        squared, found = tree.query(
            queries[rows], k, distance_upper_bound=bound if bound < math.inf else None, sqr_dists=True
        )
        np.sqrt(squared.reshape(-1, k), out=distance[rows].numpy())
        index[rows].numpy()[:] = found.reshape(-1, k)
        if found.max() >= len(xyz):
            missing = index[rows].numpy().view(np.uint64) >= len(xyz)
            np.putmask(index[rows].numpy(), missing, -1)
            np.putmask(distance[rows].numpy(), missing, np.inf)

    map_chunks(look_up, len(query), 8 * k, xyz.device)
    return index, distance


def distances(source: Tensor, target: Tensor, weight: Tensor, start: Tensor, directed: bool) -> Tensor:
    """(count,) float64 least cost of each node, where paths may begin at any node at its cost in `start`."""
    count = len(start)
    if len(source) >= _STEPPING_EDGES:
        ends = [source.numpy(), target.numpy()]
        ways = 1 if directed else 2
        graph = _graph(
            np.concatenate(ends[:ways], dtype=np.int32),
            np.concatenate(ends[::-1][:ways], dtype=np.int32),
            np.tile(weight.numpy(), ways),
            count,
        )
        if (found := numpy_paths.distances(graph, start.numpy())) is not None:
            return torch.from_numpy(found)

    from scipy.sparse.csgraph import dijkstra

    seeds = start.isfinite().nonzero()[:, 0]
    # One more node leads to every seed. Nothing is gained by going back through it, as it is at cost 0.
    graph = _graph(
        np.concatenate([source.numpy(), np.full(len(seeds), count)], dtype=np.int32),
        np.concatenate([target.numpy(), seeds.numpy()], dtype=np.int32),
        np.concatenate([weight.numpy(), start[seeds].numpy()], dtype=np.float64),
        count + 1,
    )
    return torch.from_numpy(dijkstra(graph, directed=directed, indices=count, min_only=True)[:count])


def _mean_copies(points: np.ndarray) -> float:
    """About how many other points coincide with a point, from the pairs in a sample."""
    if len(points) <= _COPY_SAMPLE:
        return 0.0
    sample = points[np.random.default_rng(0).choice(len(points), _COPY_SAMPLE, replace=False)]
    copies = np.unique(sample @ np.pi ** np.arange(points.shape[1]), return_counts=True)[1]
    return float((copies * (copies - 1)).sum() / _COPY_SAMPLE**2 * len(points))


def _graph(source: np.ndarray, target: np.ndarray, weight: np.ndarray, count: int) -> Any:
    """A CSR matrix that keeps repeated edges apart and edges of weight 0."""
    from scipy.sparse import coo_matrix

    edges = coo_matrix((weight, (source, target)), shape=(count, count))
    edges.has_canonical_format = True  # or SciPy would sort the edges and add up the repeated ones
    return edges.tocsr()


def _apart(
    xyz: Tensor, query: Tensor, batch: Tensor | None, query_batch: Tensor | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Points and queries with their batches set apart along one more axis, and the reach within a batch."""
    if batch is None or query_batch is None:
        return xyz.contiguous().numpy(), query.contiguous().numpy(), math.inf
    low, high = torch.stack([*xyz.aminmax(), *query.aminmax()]).aminmax()
    reach = 2.0 ** math.ceil(math.log2(2 * float(high - low) + 1))  # a power of two multiplies exactly
    if max(int(batch.max()), int(query_batch.max())) >= 1 << 24:  # float32 would merge such numbers
        batch, query_batch = (
            torch.cat([batch, query_batch])
            .unique(return_inverse=True)[1]
            .split([len(batch), len(query_batch)])
        )

    def lift(points: Tensor, group: Tensor) -> np.ndarray:
        return torch.cat([points, group.to(points.dtype)[:, None] * (2 * reach)], 1).numpy()

    points = lift(xyz, batch)
    return points, points if query is xyz and query_batch is batch else lift(query, query_batch), reach
