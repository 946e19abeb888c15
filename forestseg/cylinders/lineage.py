"""Looking from each node of a forest towards its root. `parent` is (N,) int64, and -1 at a root."""

import torch
from torch import Tensor

from forestseg.ops.chunks import rounds_per_check
from forestseg.ops.edges import find_roots
from forestseg.ops.segment import segment_argmax


def or_self(pointer: Tensor) -> Tensor:
    """(N,) the pointers, with each -1 replaced by its own row."""
    return torch.where(pointer < 0, torch.arange(len(pointer), device=pointer.device), pointer)


def nearest_marked(parent: Tensor, marked: Tensor) -> Tensor:
    """(N,) the first marked node on the way from each node, itself included, to its root; else the root."""
    return find_roots(or_self(parent.masked_fill(marked, -1)))


def path_sum(parent: Tensor, values: Tensor) -> Tensor:
    """Add the (N,) `values` over each node and all its ancestors."""
    count, rounds = len(parent), rounds_per_check(parent.device)
    # One more node, of value 0, stands above the roots.
    above = torch.cat([parent.masked_fill(parent < 0, count), parent.new_full((1,), count)])
    total = torch.cat([values, values.new_zeros(1)])
    while int(above.min()) < count:
        for _ in range(rounds):
            total, above = total + total.index_select(0, above), above.index_select(0, above)
    return total[:count]


def best_child(parent: Tensor, score: Tensor) -> Tensor:
    """(N,) the child of each node with the highest (N,) score, or -1."""
    return segment_argmax(score, parent + 1, len(parent) + 1)[1:]


def renumber(keep: Tensor) -> Tensor:
    """(N + 1,) the place of each kept item among the kept, or -1. The extra entry maps -1 to -1."""
    place = (keep.cumsum(0) - 1).masked_fill_(~keep, -1)
    return torch.cat([place, place.new_full((1,), -1)])
