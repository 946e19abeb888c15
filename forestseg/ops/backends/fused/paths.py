"""Path costs by Dijkstra's algorithm."""

import numpy as np
import torch
from torch import Tensor

from forestseg.ops.backends.fused.kernel import array, kernel

_CHILDREN = 4  # of each place in the heap: they share a line of the cache


def distances(source: Tensor, target: Tensor, weight: Tensor, start: Tensor, directed: bool) -> Tensor:
    """(count,) float64 least cost of each node, where paths may begin at any node at its cost in `start`."""
    edges = len(source) * (1 if directed else 2)
    first, head = np.zeros(len(start) + 2, np.int64), np.empty(edges, np.uint32)
    cost, distance = array(weight.new_empty(edges)), array(start).copy()
    _list_edges(array(source), array(target), array(weight), directed, first, head, cost)
    seeds = np.flatnonzero(distance < np.inf)
    room = len(seeds) + edges + _CHILDREN  # of which little is ever touched
    _settle(first, head, cost, distance, seeds, np.empty(room, np.float64), np.empty(room, np.uint32))
    return torch.from_numpy(distance)


@kernel
def _list_edges(
    source: np.ndarray,
    target: np.ndarray,
    weight: np.ndarray,
    directed: bool,
    first: np.ndarray,
    head: np.ndarray,
    cost: np.ndarray,
) -> None:
    """Fill the `head` and `cost` of each node's edges, which run from its `first` to that of the next node."""
    for edge in range(len(source)):
        first[source[edge] + 2] += 1
        first[target[edge] + 2] += not directed
    for node in range(2, len(first)):
        first[node] += first[node - 1]
    for edge in range(len(source)):
        tail, end = source[edge], target[edge]
        for _ in range(1 if directed else 2):
            head[first[tail + 1]], cost[first[tail + 1]] = end, weight[edge]
            first[tail + 1] += 1
            tail, end = end, tail


@kernel
def _settle(
    first: np.ndarray,
    head: np.ndarray,
    cost: np.ndarray,
    distance: np.ndarray,
    seeds: np.ndarray,
    keys: np.ndarray,
    nodes: np.ndarray,
) -> None:
    """`keys` and `nodes` are a heap. A node is put in again when it gets cheaper."""

    def put(place: int, key: float, node: int) -> None:
        while place and keys[(place - 1) // _CHILDREN] > key:
            above = (place - 1) // _CHILDREN
            keys[place], nodes[place], place = keys[above], nodes[above], above
        keys[place], nodes[place] = key, node

    size = 0
    for seed in seeds:
        put(size, distance[seed], seed)
        size += 1
    while size:
        key, node, hole = keys[0], nodes[0], 0
        size -= 1
        while _CHILDREN * hole + 1 < size:
            least = _CHILDREN * hole + 1
            for child in range(least + 1, min(least + _CHILDREN, size)):
                least = child if keys[child] < keys[least] else least
            keys[hole], nodes[hole], hole = keys[least], nodes[least], least
        put(hole, keys[size], nodes[size])
        if key == distance[node]:
            for edge in range(first[node], first[node + 1]):
                if key + cost[edge] < distance[head[edge]]:
                    distance[head[edge]] = key + cost[edge]
                    put(size, key + cost[edge], head[edge])
                    size += 1
