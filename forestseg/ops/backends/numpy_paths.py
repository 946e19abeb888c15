"""Path costs of a large graph on the CPU: the ρ-stepping of `relaxation.distances`, in NumPy.

On a forest's graph it takes half the time of Dijkstra's algorithm, whose heap misses the cache at each step.
"""

from typing import Any

import numpy as np

# A round takes this share of the waiting nodes. At twice as much, most are taken before their cost is final.
_SHARE, _LEAST_NODES = 0.2, 256
_SAMPLE = 256  # waiting nodes from which a round's cut-off is estimated
_EDGES_PER_ROUND = 1000  # that could be followed in the time that an empty round takes
_MOST_PASSES = 3  # over the edges; after so much work, Dijkstra's algorithm would have been faster


def distances(graph: Any, start: np.ndarray) -> np.ndarray | None:
    """(N,) least costs in a directed CSR graph, from paths that begin at their (N,) float64 cost in `start`.

    Returns:
        None for a graph that does not suit the method, such as a long chain.
    """
    distance, queued = start.copy(), start < np.inf
    waiting, mark = np.flatnonzero(queued), np.empty(len(start), np.int64)
    budget = _MOST_PASSES * len(graph.indices)
    while len(waiting):
        now = _cheapest(distance.take(waiting))
        nodes, waiting = np.sort(waiting.compress(now)), waiting.compress(~now)
        queued[nodes] = False
        end = graph.indptr.take(nodes + 1)
        length = end - graph.indptr.take(nodes)
        edge = (end - length.cumsum()).repeat(length)
        if (budget := budget - len(edge) - _EDGES_PER_ROUND) < 0:
            return None
        edge += np.arange(len(edge))
        head = graph.indices.take(edge).astype(np.int64)
        offer = distance.take(nodes).repeat(length) + graph.data.take(edge)
        better = np.flatnonzero(offer < distance.take(head))
        head = head.take(better)
        np.minimum.at(distance, head, offer.take(better))

        head = head.compress(~queued.take(head))
        mark[head] = place = np.arange(len(head))  # of a node's several places, one stays
        head = head.compress(mark.take(head) == place)
        queued[head] = True
        waiting = np.concatenate([waiting, head])
    return distance


def _cheapest(costs: np.ndarray) -> np.ndarray:
    sample = costs[:: 1 + len(costs) // _SAMPLE]
    rank = int(len(sample) * max(_SHARE, _LEAST_NODES / len(costs)))
    return costs <= (np.partition(sample, rank)[rank] if rank < len(sample) else np.inf)
