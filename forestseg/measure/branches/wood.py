"""The wood's voxels for thinning, and the table of branches."""

from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.ops.segment import segment_argmax, segment_argmin, segment_sum
from forestseg.ops.shapes.pca import segment_pca
from forestseg.ops.spatial.voxels import Voxels, voxelize
from forestseg.scene import Branches, Table, Trees

_FINEST = 0.03  # smaller ones resolve noise rather than more branches
_SIZE_STEP = 0.005  # so that slightly different clouds, such as tiles, get the same size


@dataclass(frozen=True)
class WoodVoxels:
    """The voxels of the wood points, batched by tree.

    Attributes:
        rows: (W,) the wood points among the `points` of all trees.
        xyz: (V, 3) centroid of each voxel.
    """

    voxels: Voxels
    xyz: Tensor
    rows: Tensor
    points: int


def voxelize_wood(trees: Trees, wood: Tensor, size: float | None, spacings: float) -> WoodVoxels:
    """Voxels of edge `size` or, for None, about that many point `spacings` wide."""
    if size is None:
        size = max(round(spacings * trees.spacing / _SIZE_STEP) * _SIZE_STEP, _FINEST)
    rows = wood.nonzero()[:, 0]
    xyz = trees.cloud.xyz[rows]
    voxels = voxelize(xyz, size, trees.batch[rows])
    return WoodVoxels(voxels, voxels.centroids(xyz), rows, len(wood))


def describe(xyz: Tensor, branch: Tensor, tree: Tensor, length: Tensor, outward: Tensor) -> Table:
    """The table of B branches.

    Args:
        xyz, branch: (K, 3) points of the centre lines, and the (K,) branch of each in [0, B).
        tree, length: (B,).
        outward: (B, 3) roughly the way from each branch's base to its tip.
    """
    count = len(tree)
    axis = segment_pca(xyz, branch, count).vectors[:, 0]
    axis = torch.where(((axis * outward).sum(1) < 0)[:, None], -axis, axis)
    along = (xyz * axis[branch]).sum(1)
    table = {
        "branch_id": torch.arange(1, count + 1, device=xyz.device),
        "tree_id": tree + 1,
        "length_m": length,
        "inclination_deg": axis[:, 2].clamp(-1, 1).acos().rad2deg(),
    }
    for name, end in (("base", segment_argmin), ("tip", segment_argmax)):
        position = xyz[end(along, branch, count)]
        table |= {f"{name}_{letter}": position[:, column] for column, letter in enumerate("xyz")}
    return table


def label_points(wood: WoodVoxels, branch: Tensor, table: Table) -> Branches:
    """Give each point the branch of its voxel, from the (V,) `branch` in [0, B) or -1."""
    branch_id = wood.rows.new_zeros(wood.points).index_copy_(0, wood.rows, (branch + 1)[wood.voxels.inverse])
    points = segment_sum(wood.voxels.counts, branch + 1, len(table["branch_id"]) + 1)[1:]
    return Branches(branch_id, table | {"points": points})
