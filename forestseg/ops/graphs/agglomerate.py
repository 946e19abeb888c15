"""Merge a graph's nodes into clumps along their strongest ties."""

from typing import NamedTuple

import torch
from torch import Tensor

from forestseg.ops.edges import find_roots
from forestseg.ops.segment import segment_sum
from forestseg.ops.sorting import sort_keys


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
        weight = volume.rsqrt()
        tie = weight.index_select(0, source).mul_(weight.index_select(0, target)).mul_(strength)
        tie.masked_fill_(group.index_select(0, source) != group.index_select(0, target), 0)
        # A tie's bits and the clump at its other end sort as one number, so one pass finds the best of both.
        bits = tie.float().view(torch.int32).long().bitwise_left_shift_(32)
        best = bits.new_zeros(count).scatter_reduce_(0, source, bits - target, "amax")
        best.scatter_reduce_(0, target, bits.sub_(source), "amax")
        own = torch.arange(count, device=group.device)
        choice = torch.where((best > 0) & (size <= limit), -best & 0xFFFFFFFF, own)
        # Of equal ties the lowest clump is chosen, so the only rings are pairs, whose lower stays put.
        choice = torch.where((choice.index_select(0, choice) == own) & (own < choice), own, choice)
        root = find_roots(choice)
        is_root = root == own
        merged = (is_root.cumsum(0) - 1)[root]
        group = group[is_root]
        count, member = len(group), merged.index_select(0, member)
        size, volume = segment_sum(size, merged, count), segment_sum(volume, merged, count)
        a, b = merged.index_select(0, source), merged.index_select(0, target)
        apart = (a != b).nonzero()[:, 0]
        keys = torch.minimum(a, b).mul_(count).add_(torch.maximum(a, b)).index_select(0, apart)
        keys, order = sort_keys(keys, (count * count).bit_length())
        keys, pair = keys.unique_consecutive(return_inverse=True)
        strength = segment_sum(strength.index_select(0, apart.index_select(0, order)), pair, len(keys))
        source = keys // count
        target = keys.sub_(source, alpha=count)
    return Clumps(member, size, volume, source, target, strength)
