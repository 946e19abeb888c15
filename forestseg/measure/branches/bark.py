"""Tell branches from the strands that thinning leaves on the bark of a stem or a limb.

A surface that has holes, or was seen from one side, cannot be filled, and thins to a net. The wood about a
strand of that net touches a heavier axis all along, while a branch touches its parent only where it starts.
"""

import torch
from torch import Tensor

from forestseg.measure.branches.axes import Axes, nearest_marked
from forestseg.ops.segment import segment_count, segment_max, segment_sum
from forestseg.ops.spatial.neighbours import knn
from forestseg.scene import Table

_NEIGHBOURS = 8
_SURFACE_NEIGHBOURS = 6  # a twig's voxel touches fewer, and leaves no strands
_SPUR = 5.0  # voxels; a shorter axis is a bump on the one it grows from
_LEAST_LEAD = 4  # touching voxels must outnumber free ones by more than they do at any branch's base
_ROUNDS = 4  # each reaches one strand further round a stem
_SECTION_REACH = 1.0  # metres above and below a section for which its diameter is taken to hold


def find_bark(axes: Axes, xyz: Tensor, batch: Tensor, node: Tensor, size: float, touch: float) -> Tensor:
    """(K,) whether each skeleton voxel is a part of a heavier axis rather than of its own.

    A branch may start as a strand and then leave the bark, so each axis is cut where its contact ends.

    Args:
        xyz, batch, node: (V, 3) voxels of wood with edge `size`, their tree, and their skeleton voxel.
        touch: wood this near is in contact.
    """
    count, nodes = len(axes.base), len(axes.axis)
    has_parent = axes.parent >= 0
    is_spur = ((segment_sum(axes.step, axes.axis, count) < _SPUR * size) & has_parent)[axes.axis]
    node = nearest_marked(axes.up, ~is_spur)[node]
    first, second = _contacts(xyz, batch, node, axes.axis[node], touch)
    has_wood = segment_count(node, nodes) > 0

    sizes = segment_count(axes.axis, count)
    start = (sizes.cumsum(0) - sizes)[axes.axis]
    slot = start + axes.place
    own_rank = axes.carried.argsort(stable=True).argsort()[axes.axis]
    rank, bark = own_rank, is_spur
    for _ in range(_ROUNDS):
        beside = segment_max(rank[first], second, nodes, empty=-1)
        vote = torch.where(beside > own_rank, 1, -has_wood.long())
        running = vote.new_zeros(nodes + 1).index_copy_(0, slot + 1, vote).cumsum(0)
        lead = running[slot + 1] - running[start]
        most = segment_max(lead, axes.axis, count, empty=0).clamp_(min=_LEAST_LEAD)
        last = segment_max(axes.place.masked_fill(lead < most[axes.axis], -1), axes.axis, count, empty=-1)
        bark = axes.place <= last[axes.axis]
        free = segment_sum(axes.step * ~bark, axes.axis, count)
        # A strand too short to build up a lead is told by touching along half of its length.
        whole = (free < _SPUR * size) | ((last < 0) & (segment_sum(vote, axes.axis, count) >= 0))
        bark = (bark | whole[axes.axis]) & has_parent[axes.axis]
        host = segment_max(beside * bark, axes.axis, count, empty=0)[axes.axis]
        rank = torch.maximum(own_rank, host * bark)
    return bark


def on_measured_stem(xyz: Tensor, batch: Tensor, sections: Table, margin: float) -> Tensor:
    """(K,) whether each of the (K, 3) points lies within `margin` of the stem that its tree's sections trace.

    Where bark is too sparse for its strands to touch, this is all that tells them from branches.
    """
    known = sections["diameter_cm"].isfinite().nonzero()[:, 0]
    if not len(known):
        return torch.zeros_like(batch, dtype=torch.bool)
    centre = torch.stack([sections[axis][known] for axis in "xyz"], 1).to(xyz.dtype)
    near = knn(centre, 2, xyz, sections["tree_id"][known] - 1, batch).index
    nearest, second = near.unbind(1)
    direction = torch.nn.functional.normalize(centre[second] - centre[nearest], dim=1)
    offset = xyz - centre[nearest]
    along = (offset * direction).sum(1, keepdim=True)
    within = (offset - along * direction).norm(dim=1) <= sections["diameter_cm"][known][
        nearest
    ] / 200 + margin
    return within & (along[:, 0].abs() <= _SECTION_REACH) & (second >= 0)


def _contacts(xyz: Tensor, batch: Tensor, node: Tensor, axis: Tensor, touch: float) -> tuple[Tensor, Tensor]:
    """Pairs of skeleton voxels on different axes, where the first's surface borders the second's wood."""
    index = knn(xyz, _NEIGHBOURS + 1, batch=batch, max_distance=touch).index
    is_surface = index[:, _SURFACE_NEIGHBOURS, None] >= 0
    source, column = (is_surface & (index >= 0) & (axis[index] != axis[:, None])).nonzero().unbind(1)
    return node[source], node[index[source, column]]
