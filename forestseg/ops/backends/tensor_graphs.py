"""Path costs and components of a graph by relaxation, in tensors. Inputs are already checked."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from forestseg.ops.backend import backend_for
from forestseg.ops.backends import pyg
from forestseg.ops.chunks import map_chunks, paced_for_gpu
from forestseg.ops.edges import find_roots
from forestseg.ops.segment import expand_runs, segment_count

# Taking more nodes a round means fewer rounds, but more of them are taken before their distance is final.
_SHARE, _LEAST_NODES = 0.2, 1024  # of the waiting nodes, on a CPU
_ROW_EDGES, _LANE_ROWS, _LEAST_LANES = 12, 8, 4096  # on a GPU
_FIRST_ROUNDS, _LATER_ROUNDS = 16, 32  # before the host looks for the first time, and from then on


def components(source: Tensor, target: Tensor, count: int) -> Tensor:
    """(count,) component of each node, numbered by lowest member.

    Each round hooks every part on the lowest part that it touches, so the rounds are logarithmic in number.
    """
    nodes = torch.arange(count, device=source.device)
    root = nodes.clone()
    while len(source):
        _lower(root, source.maximum(target), source.minimum(target))
        root = find_roots(root)
        source, target = root.index_select(0, source), root.index_select(0, target)
        between = (source != target).nonzero()[:, 0]
        source, target = source.index_select(0, between), target.index_select(0, between)
    return (root == nodes).cumsum(0).sub_(1).index_select(0, root)


def distances(source: Tensor, target: Tensor, weight: Tensor, start: Tensor, directed: bool) -> Tensor:
    """(count,) float64 least cost of each node, where paths may begin at any node at its cost in `start`.

    This is ρ-stepping (Dong, Gu, Sun and Zhang, "Efficient Stepping Algorithms and Implementations for
    Parallel Shortest Paths"): each round follows the edges of a number of the cheapest waiting nodes. Unlike
    delta-stepping it has no step to fit to the weights.
    """
    solve = _in_lanes if paced_for_gpu(start.device) else _from_a_list
    return solve(start.clone(), *_adjacency(source, target, weight, len(start), directed))


def tight_edges(
    source: Tensor, target: Tensor, weight: Tensor, distance: Tensor, rooted: Tensor, directed: bool
) -> Tensor:
    """(2, T) tail and head of the edges that reach a node, not `rooted`, at exactly its `distance`."""
    wanted = distance.masked_fill(rooted, math.nan)
    ways = [(source, target)] if directed else [(source, target), (target, source)]

    def tight(tail: Tensor, head: Tensor, rows: slice) -> Tensor:
        offer = distance.index_select(0, tail[rows]).add_(weight[rows])
        used = (offer == wanted.index_select(0, head[rows])).nonzero()[:, 0]
        return torch.stack([end[rows].index_select(0, used) for end in (tail, head)])

    found = [map_chunks(partial(tight, *way), len(source), 32, distance.device) for way in ways]
    return torch.cat([part for parts in found for part in parts], 1)


def _in_lanes(distance: Tensor, degree: Tensor, first: Tensor, head: Tensor, cost: Tensor) -> Tensor:
    """For a GPU: few operators a round, and no shape that depends on the data, so the host need not look.

    The edges lie in rows of one width, and the rows in lanes. A round takes the best row of each lane.
    """
    node, part = expand_runs(torch.zeros_like(degree), (degree + _ROW_EDGES - 1) // _ROW_EDGES)
    depth = min(_LANE_ROWS, 1 + len(node) // _LEAST_LANES)
    lanes = -(-len(node) // depth)
    node, part = (pad(values, (0, depth * lanes - len(node))) for values in (node, part))
    place = part[:, None] * _ROW_EDGES + torch.arange(_ROW_EDGES, device=node.device)
    spare = place >= degree[node, None]
    edge = place.add_(first[node, None]).masked_fill_(spare, 0)
    head, cost = torch.where(spare, node[:, None], head[edge]), cost[edge].masked_fill_(spare, math.inf)
    followed = distance.new_full((len(node),), math.inf)  # the distance at which each row last was
    lane, rounds = torch.arange(lanes, device=node.device), _FIRST_ROUNDS
    while True:
        for _ in range(rounds):
            waiting = distance.index_select(0, node)
            reached, level = waiting.masked_fill_(waiting == followed, math.inf).view(depth, lanes).min(0)
            row = lane.add(level, alpha=lanes)
            followed.scatter_reduce_(0, row, reached, "amin")
            offer = cost.index_select(0, row) + reached[:, None]
            _lower(distance, head.index_select(0, row).view(-1), offer.view(-1))
        if bool(reached.isinf().all()):
            return distance
        rounds = _LATER_ROUNDS


def _from_a_list(distance: Tensor, degree: Tensor, first: Tensor, head: Tensor, cost: Tensor) -> Tensor:
    """For a CPU: a round touches only the nodes that wait."""
    waiting = distance.isfinite().nonzero()[:, 0]
    place = torch.empty_like(degree)  # of each node in the list, where it may stand only once
    while len(waiting):
        reached = distance.index_select(0, waiting)
        sample = reached[:: 1 + len(waiting) // _LEAST_NODES]
        rank = math.ceil(len(sample) * min(max(_SHARE, _LEAST_NODES / len(waiting)), 1))
        now = reached <= sample.kthvalue(rank).values
        nodes, reached = waiting.masked_select(now), reached.masked_select(now)
        run, edge = expand_runs(first.index_select(0, nodes), degree.index_select(0, nodes))
        other, offer = (
            head.index_select(0, edge),
            reached.index_select(0, run).add_(cost.index_select(0, edge)),
        )
        better = (offer < distance.index_select(0, other)).nonzero()[:, 0]
        other = other.index_select(0, better).long()
        _lower(distance, other, offer.index_select(0, better))
        waiting = torch.cat([waiting.masked_select(~now), other])
        order = torch.arange(len(waiting), device=waiting.device)
        waiting = waiting.masked_select(place.scatter_(0, waiting, order).index_select(0, waiting) == order)
    return distance


def _adjacency(
    source: Tensor, target: Tensor, weight: Tensor, count: int, directed: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each node's number of edges and its first, and the end and weight of the edges in that order."""
    degree = segment_count(source, count)
    tail, head = source.int(), target.int()
    if not directed:
        degree += segment_count(target, count)
        tail, head, weight = torch.cat([tail, head]), torch.cat([head, tail]), weight.repeat(2)
    order = tail.argsort()
    return degree, degree.cumsum(0) - degree, head.index_select(0, order), weight.index_select(0, order)


def _lower(values: Tensor, index: Tensor, offers: Tensor) -> None:
    if backend_for(values.device) == "torch_cluster":
        pyg.lower(values, index, offers)
    else:
        values.scatter_reduce_(0, index, offers, "amin")
