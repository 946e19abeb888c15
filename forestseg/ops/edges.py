"""Edge lists, and forests given by each node's parent."""

import torch
from torch import Tensor

from forestseg.errors import UserError
from forestseg.ops.chunks import paced_for_gpu, rounds_per_check


def check_edges(
    source: Tensor, target: Tensor, weight: Tensor | None, count: int
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Refuse edges that cannot be right, and drop those that end at -1, the padding of a neighbour search."""
    if (
        source.ndim != 1
        or source.shape != target.shape
        or (weight is not None and weight.shape != source.shape)
    ):
        raise UserError("The sources, targets and weights of a graph must be vectors of one length.")
    source, target = source.long(), target.long()
    if not len(source):
        return source, target, weight
    ends = torch.stack([*source.aminmax(), *target.aminmax()]).tolist()
    if min(ends) < -1 or max(ends) >= count:
        raise UserError(f"A graph of {count} nodes has edges between nodes {min(ends)} and {max(ends)}.")
    if min(ends) < 0:
        rows = (source.minimum(target) >= 0).nonzero()[:, 0]
        source, target = source.index_select(0, rows), target.index_select(0, rows)
        weight = None if weight is None else weight.index_select(0, rows)
    if weight is not None and len(weight) and not bool(weight.min() >= 0):
        raise UserError("The weights of a graph must be 0 or more, but some are negative or NaN.")
    return source, target, weight


def find_roots(pointer: Tensor) -> Tensor:
    """(N,) the end of the chain from each node, where a root points to itself; by pointer jumping."""
    if paced_for_gpu(pointer.device):  # A few spare rounds cost less than asking.
        for _ in range(len(pointer).bit_length()):
            pointer = pointer.index_select(0, pointer)
        return pointer
    for _ in range(len(pointer).bit_length()):
        before, pointer = pointer, pointer.index_select(0, pointer)
        if torch.equal(before, pointer):
            break
    return pointer


def subtree_sum(parent: Tensor, values: Tensor) -> Tensor:
    """Add the (N, ...) `values` over each node and its descendants; `parent` is (N,) int64, -1 at roots."""
    return _gather_subtrees(parent, values, "sum")


def subtree_max(parent: Tensor, values: Tensor) -> Tensor:
    """The greatest of the (N, ...) `values` over each node and all that hang on it; see `subtree_sum`."""
    return _gather_subtrees(parent, values, "amax")


def _gather_subtrees(parent: Tensor, values: Tensor, reduce: str) -> Tensor:
    """After round r a node holds its descendants less than 2^r below it, and points 2^r above itself."""
    count = len(parent)
    # One more node stands above the roots and takes what they hand on.
    above = torch.cat([parent.masked_fill(parent < 0, count), parent.new_full((1,), count)])
    total = torch.cat([values, values.new_zeros(1, *values.shape[1:])])
    rounds = rounds_per_check(parent.device)
    for _ in range(0, count.bit_length() + 1, rounds):
        for _ in range(rounds):
            index = above.view(-1, *[1] * (values.ndim - 1)).expand_as(total)
            total = (
                total.scatter_add(0, index, total)
                if reduce == "sum"
                else total.scatter_reduce(0, index, total, reduce)
            )
            above = above.index_select(0, above)
        if int(above.min()) == count:
            return total[:count]
    raise UserError("The parents do not form a forest: some nodes are their own ancestors.")
