"""Tell branches from the strands and bumps that level sets leave on rough or patchy bark."""

import torch
from torch import Tensor

from forestseg.cylinders.axes import Axes
from forestseg.cylinders.sizing import Sizes
from forestseg.cylinders.skeleton import Skeleton
from forestseg.ops.segment import pick, segment_max
from forestseg.ops.spatial.neighbours import knn

_HOSTS = 6  # nearby thick nodes that are tried
_RELIEF = 1.1  # bark reaches this many radii from the axis ...
_SKIN = 0.25  # ... and this many voxels more
_SPUR = 2.0  # voxels; an axis that never gets further than this from the bark is a bump on it
_AHEAD = 3.0  # voxels along its axis, beyond its radius, for which a node's bark is taken to run on


def find_hosts(skeleton: Skeleton, axes: Axes, sizes: Sizes, size: float) -> Tensor:
    """(K,) for each node that lies in the bark of a heavier axis, a node of that axis; else -1.

    An axis is lighter than the one that it grows from, so handing nodes to their hosts makes no loop.

    Args:
        size: edge of the voxels.
    """
    xyz, tree, parent = sizes.centre, skeleton.tree, skeleton.parent
    rank = axes.carried.argsort(stable=True).argsort()[axes.base]
    thick = ((sizes.radius > size) & (sizes.measured | (parent[axes.base] < 0))).nonzero()[:, 0]
    near = pick(thick, knn(xyz[thick], _HOSTS, xyz, tree[thick], tree).index)
    host = torch.cat([parent[axes.base][:, None], near], 1)

    offset, radius = xyz[:, None] - xyz[host], sizes.radius[host]
    ahead = (offset * axes.directions(axes.smoothed(xyz, 3), parent)[host]).sum(2).abs()
    distance = offset.square().sum(2)
    beyond = (distance - ahead.square()).clamp_(min=0).sqrt_() - _RELIEF * radius
    beside = (host >= 0) & (rank[host] > rank[:, None]) & (ahead < radius + _AHEAD * size)
    beyond.masked_fill_(~beside, torch.inf)
    is_spur = segment_max(beyond.amin(1), axes.base, len(xyz))[axes.base] < _SPUR * size
    within = beyond < torch.where(is_spur, _SPUR * size, _SKIN * size)[:, None]
    nearest = distance.masked_fill_(~within, torch.inf).argmin(1, keepdim=True)
    return host.gather(1, nearest)[:, 0].masked_fill_(~within.any(1), -1)
