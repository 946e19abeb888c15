"""A tree of bounding boxes over points, built with a sort: the spatial index of the tensor backend.

Points are put in Morton order. A leaf is the largest cell of that order that holds at most `LEAF` points, and
a node the largest that holds at most `FANOUT` nodes of the level below. Cells therefore shrink where the
cloud is dense, and a stray gets one to itself. Every row is padded to full width, so a search needs only
dense operators.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from forestseg.ops.segment import segment_max, segment_min

LEAF, FANOUT = 16, 8  # powers of two
_BITS = 16  # of a Morton code for each axis; cells that are still too full are sorted again
_RANKS = 128  # more than the sizes of cell that one sort tells apart
_BETWEEN_BATCHES = 16 * _RANKS


class Level(NamedTuple):
    """The M nodes of one level, and after them an empty one.

    Attributes:
        members: (M + 1, W) int32 nodes of the level below, padded with its empty one; or points and -1.
        low, high: (D, M + 1, W) corners of each member's box, one tensor for points; inf pads.
    """

    members: Tensor
    low: Tensor
    high: Tensor


class Leaves(NamedTuple):
    """Points in groups of close neighbours.

    Attributes:
        level: the groups.
        low, high: (D, M) corners of each group's box.
        batch: (M,) ascending.
        cut: (M - 1,) size rank of the smallest cell that holds a group and the next; highest between batches.
    """

    level: Level
    low: Tensor
    high: Tensor
    batch: Tensor
    cut: Tensor


class BoxTree(NamedTuple):
    """A tree for each batch, all of one depth.

    Attributes:
        levels: from the roots down to the leaves.
        batches: ascending, the batch of each root.
        low, high: (D, M + 1) corners of each leaf's box.
    """

    levels: list[Level]
    batches: Tensor
    low: Tensor
    high: Tensor

    def roots(self, batch: Tensor) -> Tensor:
        """(Q,) int32 root of each batch; the empty node for a batch without points."""
        root = torch.searchsorted(self.batches, batch).clamp_(max=len(self.batches) - 1)
        return root.masked_fill_(self.batches[root] != batch, len(self.batches)).int()


def group_points(xyz: Tensor, batch: Tensor | None) -> Leaves:
    """Split (N, D) points, at least one, into leaves."""
    order, cut = _morton_order(xyz, batch, _BETWEEN_BATCHES)
    columns = torch.stack([xyz[:, axis].index_select(0, order) for axis in range(xyz.shape[1])])
    level, low, high, first = _pack(columns, columns, order, cut, LEAF)
    batch = torch.zeros_like(first) if batch is None else batch[order[first]]
    return Leaves(level, low, high, batch, cut[first[1:] - 1])


def bunch_leaves(leaves: Leaves) -> Leaves:
    """Group neighbouring leaves as `group_points` groups points. The number of leaves pads."""
    names = torch.arange(len(leaves.batch), device=leaves.batch.device)
    level, low, high, first = _pack(leaves.low, leaves.high, names, leaves.cut, FANOUT)
    return Leaves(level, low, high, leaves.batch[first], leaves.cut[first[1:] - 1])


def build_tree(leaves: Leaves) -> BoxTree:
    """Stack levels on the leaves until each batch has one node."""
    nodes, levels, batches = leaves, [leaves.level], leaves.batch.unique_consecutive()
    while len(nodes.batch) > len(batches):
        nodes = bunch_leaves(nodes)
        levels.append(nodes.level)
    low, high = pad(leaves.low, (0, 1), value=math.inf), pad(leaves.high, (0, 1), value=-math.inf)
    return BoxTree(levels[::-1], batches, low, high)


def _morton_order(xyz: Tensor, group: Tensor | None, top: int) -> tuple[Tensor, Tensor]:
    """(N,) order by group and Morton code, and its (N - 1,) int32 cuts: `top` between groups, else less."""
    dimensions, bits = xyz.shape[1], _BITS
    if group is None:
        bounds = torch.stack([torch.stack(xyz[:, axis].aminmax()) for axis in range(dimensions)])
        low, extent = bounds[None, :, 0], (bounds[:, 1] - bounds[:, 0]).max()
        code = torch.zeros_like(xyz[:, 0], dtype=torch.int64)
    else:
        count = int(group.max()) + 1
        if count > len(group):
            group, count = group.unique(return_inverse=True)[1], len(group)
        bits = min(bits, (62 - count.bit_length()) // dimensions)
        low = segment_min(xyz, group, count)
        extent = (segment_max(xyz, group, count) - low).amax(1).index_select(0, group)
        low, code = low.index_select(0, group), group << (bits * dimensions)
    spread = _spread_bits(bits, dimensions, xyz.device)
    scale = (1 << bits) / extent.clamp(min=1e-30)
    for axis in range(dimensions):
        cell = (xyz[:, axis] - low[:, axis]).mul_(scale).int().clamp_(0, (1 << bits) - 1)
        code.add_(spread.index_select(0, cell), alpha=1 << axis)
    code, order = code.sort()

    differing = code[1:] ^ code[:-1]
    cut = _bit_length(differing).add_(top - _RANKS)
    cut.masked_fill_(differing >= 1 << (bits * dimensions), top)
    if len(code) > LEAF and bool((code[LEAF:] == code[:-LEAF]).any()):
        _refine(xyz, code, order, cut, top - _RANKS)
    return order, cut


def _refine(xyz: Tensor, code: Tensor, order: Tensor, cut: Tensor, top: int) -> None:
    """Order the points of overfull cells, as when a far stray makes all cells large, by their own boxes."""
    _, run, size = code.unique_consecutive(return_inverse=True, return_counts=True)
    rows = (size[run] > LEAF).nonzero()[:, 0]
    run = run[rows].unique_consecutive(return_inverse=True)[1]
    points, inner = xyz[order[rows]], run[1:] == run[:-1]
    if top > _BETWEEN_BATCHES - 8 * _RANKS and bool(((points[1:] != points[:-1]).any(1) & inner).any()):
        finer, finer_cut = _morton_order(points, run, top)
        order[rows] = order[rows[finer]]
    else:  # duplicates, which are halved by their place
        finer_cut = _bit_length(rows[1:] ^ rows[:-1])
    cut[rows[:-1]] = torch.where(inner, finer_cut, cut[rows[:-1]])


def _spread_bits(bits: int, dimensions: int, device: torch.device) -> Tensor:
    """(2^bits,) each number with its bits moved `dimensions` places apart."""
    bit = torch.arange(-(-bits // 2), device=device)
    half = ((torch.arange(1 << len(bit), device=device)[:, None] >> bit & 1) << bit * dimensions).sum(1)
    return half.add(half[:, None], alpha=1 << len(bit) * dimensions).view(-1)[: 1 << bits]


def _bit_length(numbers: Tensor) -> Tensor:
    """int32 bit length of int64 numbers from 0 to 2^53; at least 53 above that."""
    return (numbers.double().view(torch.int64) >> 52).int().sub_(1022).clamp_(min=0)


def _pack(
    low: Tensor, high: Tensor, names: Tensor, cut: Tensor, width: int
) -> tuple[Level, Tensor, Tensor, Tensor]:
    """Group N boxes, at most `width` together: the level, each group's corners and its first box."""
    # A cut parts two groups if its cell is overfull: if it is the highest of some `width` cuts in a row.
    highest = pad(cut, (width - 1, width - 1), value=_BETWEEN_BATCHES)
    for combine in (torch.maximum, torch.minimum):
        for step in range(width.bit_length() - 1):
            highest = combine(highest[1 << step :], highest[: -(1 << step)])
    starts = pad(cut >= highest, (1, 0), value=True)
    first = starts.nonzero()[:, 0]
    shift = torch.arange(len(first), device=cut.device).mul_(width).sub_(first)
    slot = shift.index_select(0, starts.cumsum(0).sub_(1)).add_(torch.arange(len(names), device=cut.device))

    def lay_out(values: Tensor, padding: float) -> Tensor:
        table = values.new_full((len(values), (len(first) + 1) * width), padding)
        return table.scatter_(1, slot.expand_as(values), values).view(len(values), -1, width)

    lows, highs = lay_out(low, math.inf), lay_out(high, -math.inf)
    points = high is low
    level = Level(
        lay_out(names[None].int(), -1 if points else len(names))[0], lows, lows if points else highs
    )
    return level, lows[:, :-1].amin(2), highs[:, :-1].amax(2), first
