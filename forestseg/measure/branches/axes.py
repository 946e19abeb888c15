"""Split a rooted skeleton into axes: chains that run on through forks, each from its base to one tip."""

from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.ops.edges import find_roots
from forestseg.ops.graphs.components import connected_components
from forestseg.ops.graphs.paths import subtree_sum
from forestseg.ops.segment import segment_argmax, segment_min, segment_sum

_LOOK = 3  # directions are taken over 2³ voxels, which evens out their staircase
_STRAIGHTNESS = 3.0  # a turn of 45° must carry 2.4 times the wood to be taken for the way on
_LEAST_COSINE_AT_GAP = 0.5
_STEM_SHARE = 0.15  # what carries this much of its tree is stem: it runs on across any gap
_UPRIGHTNESS = 2.0  # and a level limb must carry 7 times the wood of an upright leader to lead it away
_SMOOTHING_ROUNDS = 4


@dataclass(frozen=True)
class Axes:
    """K skeleton voxels on A axes.

    Attributes:
        xyz: (K, 3) positions, smoothed along each axis.
        axis, place: (K,) in [0, A), and how many voxels of that axis come before.
        up: (K,) the voxel before, on this axis or its parent, or -1.
        step: (K,) length back to the voxel before; 0 where an axis starts after a gap.
        base: (A,) first voxel of each axis.
        parent: (A,) the axis that each grows from, or -1 for a stem.
        carried: (A,) the wood of each axis and of all that grows from it.
    """

    xyz: Tensor
    axis: Tensor
    place: Tensor
    up: Tensor
    step: Tensor
    base: Tensor
    parent: Tensor
    carried: Tensor


def trace_axes(
    xyz: Tensor, parent: Tensor, mass: Tensor, batch: Tensor, touch: float, max_gap: float
) -> Axes:
    """At each fork, go on along the child that is straightest and carries the most wood.

    Args:
        xyz, parent, batch: (K, 3) voxels, the (K,) parent of each or -1, and its tree.
        mass: (K,) int64 amount of wood about each voxel.
        touch: a longer step is across a gap in the wood.
        max_gap: the longest gap, in metres, that a branch runs on across.
    """
    count = len(xyz)
    own = torch.arange(count, device=xyz.device)
    up = torch.where(parent < 0, own, parent)
    carried = subtree_sum(parent, mass).float()
    heaviest = _best_child(parent, carried)
    behind = xyz[up] - xyz[_far(up)[up]]
    ahead = xyz[_far(torch.where(heaviest < 0, own, heaviest))] - xyz[up]
    cosine = torch.cosine_similarity(behind, ahead, dim=1)

    step = (xyz - xyz[up]).norm(dim=1)
    gap = step > touch
    major = carried >= _STEM_SHARE * segment_sum(mass, batch, count)[batch]
    may_follow = ~gap | major | ((step <= max_gap) & (cosine >= _LEAST_COSINE_AT_GAP))
    rise = torch.nn.functional.normalize(ahead, dim=1)[:, 2] * major[up]
    score = carried * (_STRAIGHTNESS * cosine + _UPRIGHTNESS * rise).exp()
    down = _best_child(parent.masked_fill(~may_follow, -1), score)
    follows = (parent >= 0) & (down[up] == own)
    axis = connected_components(own[follows], parent[follows], count)
    first = own[~follows]
    base = segment_min(first, axis[first], len(first), empty=0)

    before, after = torch.where(follows, up, own), torch.where(down < 0, own, down)
    inner = (follows & (down >= 0) & ~gap & ~gap[after])[:, None]
    for _ in range(_SMOOTHING_ROUNDS):
        xyz = torch.where(inner, (xyz[before] + xyz + xyz[after]) / 3, xyz)
    step = (xyz - xyz[up]).norm(dim=1).masked_fill_(gap & ~follows, 0)
    place = depth(parent.masked_fill(~follows, -1))
    grows_from = axis[up[base]].masked_fill_(parent[base] < 0, -1)
    return Axes(xyz, axis, place, parent, step, base, grows_from, carried[base])


def nearest_marked(parent: Tensor, marked: Tensor) -> Tensor:
    """(N,) the first marked node on the way from each node, itself included, to its root; else the root."""
    own = torch.arange(len(parent), device=parent.device)
    return find_roots(torch.where(marked | (parent < 0), own, parent))


def depth(parent: Tensor) -> Tensor:
    """(N,) steps from each node to its root, whose parent is -1."""
    steps = (parent >= 0).long()
    up = torch.where(parent < 0, torch.arange(len(parent), device=parent.device), parent)
    for _ in range(len(parent).bit_length()):
        steps, up = steps + steps[up], up[up]
    return steps


def _best_child(parent: Tensor, score: Tensor) -> Tensor:
    """(K,) the child of each node with the highest score, or -1."""
    return segment_argmax(score, parent + 1, len(parent) + 1)[1:]


def _far(pointer: Tensor) -> Tensor:
    for _ in range(_LOOK):
        pointer = pointer[pointer]
    return pointer
