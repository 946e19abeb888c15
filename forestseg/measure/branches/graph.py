"""Join the voxels of a thinned tree, across its gaps, into one rooted tree."""

import torch
from torch import Tensor

from forestseg.ops.graphs.components import connected_components
from forestseg.ops.graphs.paths import shortest_paths
from forestseg.ops.segment import segment_argmin
from forestseg.ops.shapes.pca import local_pca
from forestseg.ops.spatial.neighbours import knn
from forestseg.ops.spatial.voxels import voxelize

_NEIGHBOURS = 12
_TANGENT_VOXELS = 4
_TURN_COST = 3.0  # times the sum of the squared sines of the turns at a gap's two ends
_COARSE_CELLS = (0.25, 0.8)  # metres; pieces left apart look for each other at these scales


def root_skeleton(xyz: Tensor, batch: Tensor, foot: Tensor, touch: float) -> Tensor:
    """(K,) parent of each of the (K, 3) skeleton voxels; -1 for the one nearest its tree's (T, 3) foot.

    A step costs its length squared, so a path crosses a gap only where there is no fair way round. A step
    longer than `touch` costs more still the further it turns from the wood at its two ends.
    """
    near = knn(xyz, _NEIGHBOURS + 1, batch=batch)
    tangent = local_pca(xyz, near.index[:, :_TANGENT_VOXELS]).vectors[:, 0]
    source, target = _pairs(near.index)
    piece = connected_components(source, target, len(xyz))
    for cell in _COARSE_CELLS:
        voxels = voxelize(xyz, cell, piece)
        chosen = segment_argmin(
            (xyz - voxels.centres()[voxels.inverse]).norm(dim=1), voxels.inverse, len(voxels)
        )
        first, second = (
            chosen[end] for end in _pairs(knn(xyz[chosen], _NEIGHBOURS + 1, batch=batch[chosen]).index)
        )
        apart = piece[first] != piece[second]
        first, second = first[apart], second[apart]
        source, target = torch.cat([source, first]), torch.cat([target, second])
        piece = connected_components(piece[first], piece[second], len(xyz))[piece]

    root = segment_argmin((xyz - foot[batch]).norm(dim=1), batch, len(foot))
    joined = piece == piece[root[batch]]
    inner, outer = joined.nonzero()[:, 0], (~joined).nonzero()[:, 0]
    nearest = knn(xyz[inner], 1, xyz[outer], batch[inner], batch[outer])
    closest = segment_argmin(nearest.distance[:, 0], piece[outer], len(xyz))
    closest = closest[closest >= 0]
    source, target = (
        torch.cat([source, outer[closest]]),
        torch.cat([target, inner[nearest.index[closest, 0]]]),
    )
    step = xyz[source] - xyz[target]
    cost = step.square().sum(1)
    gap = (cost > touch**2).nonzero()[:, 0]
    aligned = sum((step[gap] * tangent[end[gap]]).sum(1).square() for end in (source, target))
    cost[gap] += _TURN_COST * (2 * cost[gap] - aligned)
    return shortest_paths(source, target, cost, len(xyz), root[root >= 0]).parent


def _pairs(index: Tensor) -> tuple[Tensor, Tensor]:
    """Each point and each other point among its neighbours."""
    source, column = (index[:, 1:] >= 0).nonzero().unbind(1)
    return source, index[source, column + 1]
