"""Path costs and components of a graph by relaxation, in tensors. Inputs are already checked."""

import math

import torch
from torch import Tensor

from forestseg.ops.backend import backend_for
from forestseg.ops.backends import pyg
from forestseg.ops.chunks import paced_for_gpu, rounds_per_check
from forestseg.ops.edges import find_roots
from forestseg.ops.segment import segment_count

_LANE_BITS = 4  # a lane holds 16 consecutive nodes, or fewer in a small graph
# Taking more nodes a round means fewer rounds, but more of them are taken before their distance is final.
# A CPU does best with a small share of the lanes; a GPU takes them all.
_CPU_SHARE, _CPU_LEAST = 32, 1024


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
    Parallel Shortest Paths"): each round relaxes the edges of a fixed number of the cheapest waiting nodes.
    Unlike delta-stepping it has no step to fit to the weights, and no shape depends on the data, so the host
    need not look between rounds. Nodes are dealt into lanes, and a round takes the best node of each of the
    best lanes.
    """
    count, device = len(start), start.device
    bits = min(_LANE_BITS, (count // 8192).bit_length())
    lanes = -(-count >> bits)
    size = lanes << bits
    degree, first, head, cost = _adjacency(source, target, weight, size, directed)
    distance = torch.nn.functional.pad(start, (0, size - count), value=math.inf)
    relaxed = torch.full_like(
        distance, math.inf
    )  # the distance at which each node's edges were last followed
    best = distance.view(lanes, -1).amin(1)
    most = lanes if paced_for_gpu(device) else max(lanes // _CPU_SHARE, min(lanes, _CPU_LEAST))
    highest, connected = torch.stack([degree.max(), degree.count_nonzero()]).tolist()
    rounds = rounds_per_check(device)

    def relax(width: int, places: Tensor) -> None:
        lane = best.topk(width, largest=False, sorted=False).indices
        waiting = distance.view(lanes, -1).index_select(0, lane)
        waiting.masked_fill_(waiting == relaxed.view(lanes, -1).index_select(0, lane), math.inf)
        reached, depth = waiting.min(1)
        node = depth.add(lane, alpha=1 << bits)
        length = degree.index_select(0, node).masked_fill_(reached == math.inf, 0)
        late = length.cumsum(0) > len(places)  # these do not fit, and wait for another round
        length.masked_fill_(late, 0)
        relaxed.scatter_reduce_(0, node, reached.masked_fill(late, math.inf), "amin")
        waiting.scatter_(1, depth[:, None], reached.masked_fill(~late, math.inf)[:, None])
        best.index_copy_(0, lane, waiting.amin(1))

        # The places that are left over go to the last run, whose offers are infinite.
        end = length.cumsum(0)
        run = torch.repeat_interleave(torch.cat([length, len(places) - end[-1:]]), output_size=len(places))
        shift = torch.nn.functional.pad(first.index_select(0, node).sub_(end).add_(length), (0, 1))
        edge = shift.index_select(0, run).add_(places)
        offer = torch.nn.functional.pad(reached, (0, 1), value=math.inf).index_select(0, run)
        offer += cost.index_select(0, edge)
        other = head.index_select(0, edge).long()
        offer.masked_fill_(offer >= distance.index_select(0, other), math.inf)
        _lower(distance, other, offer)
        _lower(best, other.bitwise_right_shift_(bits), offer)

    while busy := int((best < math.inf).count_nonzero()):
        width = min(most, busy if rounds == 1 else busy * rounds + 256)
        places = torch.arange(
            min(len(head), math.ceil(width * len(head) / connected) + highest), device=device
        )
        for _ in range(rounds):
            relax(width, places)
    return distance[:count]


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
