"""Merge a graph's nodes into clumps along their strongest ties."""

from typing import NamedTuple

import torch
from torch import Tensor

from forestseg.ops.graph import find_roots
from forestseg.ops.segment import segment_argmax, segment_sum


class Clumps(NamedTuple):
    """C clumps and the E pairs of them that touch.

    Attributes:
        member: (N,) int64 clump of each node.
        size: (C,) int64 nodes in each clump.
        volume: (C,) summed strength of the edges at those nodes.
        source, target: (E,) int64, with source < target.
        strength: (E,) summed strength of the edges between the two.
    """

    member: Tensor
    size: Tensor
    volume: Tensor
    source: Tensor
    target: Tensor
    strength: Tensor


def agglomerate(source: Tensor, target: Tensor, strength: Tensor, group: Tensor, limits: list[int]) -> Clumps:
    """In each round, every small clump joins the one that it is most tied to, relative to their volumes.

    Args:
        source, target, strength: (E,) undirected edges.
        group: (N,) int64; nodes of different groups never merge.
        limits: for each round, the number of nodes up to which a clump is small.
    """
    count = len(group)
    member, size = torch.arange(count, device=group.device), torch.ones_like(group)
    volume = segment_sum(strength, source, count) + segment_sum(strength, target, count)
    for limit in limits:
        if not len(source):
            break
        tie = (strength * (volume[source] * volume[target]).rsqrt()).masked_fill_(
            group[source] != group[target], 0
        )
        tie, other = torch.cat([tie, tie]), torch.cat([target, source])
        best = segment_argmax(tie, torch.cat([source, target]), count)
        own = torch.arange(count, device=group.device)
        choice = torch.where((best >= 0) & (tie[best] > 0) & (size <= limit), other[best], own)
        # Equal ties can form a ring, so the lowest of three that follow one another stays put.
        choice = torch.where(
            (own < choice) & (own <= choice[choice]) & (tie[best] == tie[best[choice]]), own, choice
        )
        root = find_roots(choice)
        is_root = root == own
        merged = (is_root.cumsum(0) - 1)[root]
        group = group[is_root]
        count, member = len(group), merged[member]
        size, volume = segment_sum(size, merged, count), segment_sum(volume, merged, count)
        a, b = merged[source], merged[target]
        apart = (a != b).nonzero()[:, 0]
        keys, order = (torch.minimum(a, b) * count + torch.maximum(a, b))[apart].sort()
        keys, pair = keys.unique_consecutive(return_inverse=True)
        source, target, strength = (
            keys // count,
            keys % count,
            segment_sum(strength[apart[order]], pair, len(keys)),
        )
    return Clumps(member, size, volume, source, target, strength)
