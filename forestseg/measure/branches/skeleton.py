"""Whole branches, each from where it leaves its parent to its tip."""

from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.errors import require_positive
from forestseg.measure.branches.axes import Axes, climb, trace_axes
from forestseg.measure.branches.graph import root_skeleton
from forestseg.measure.branches.hollows import fill_hollows
from forestseg.measure.branches.wood import WoodVoxels, describe, label_points, renumber, voxelize_wood
from forestseg.ops.neighbours import knn
from forestseg.ops.paths import subtree_max
from forestseg.ops.segment import segment_count, segment_mean, segment_quantile, segment_sum
from forestseg.ops.thinning import thin
from forestseg.ops.voxel import voxelize
from forestseg.scene import Branches, Stems, Trees

_SLICE = 0.5  # metres of stem that share one radius


@dataclass(frozen=True)
class SkeletonBranches:
    """Fill hollow stems, thin the wood, bridge its gaps, follow each axis through its forks, and prune spurs.

    Attributes:
        voxel_size: edge length; None derives it from the point spacing.
        min_length: a shorter axis is a spur, and its points go to the axis that it grows from.
        max_gap: the longest gap in the wood that a branch is followed across.
        max_hollow: the greatest diameter of a hollow that is filled.
    """

    voxel_size: float | None = None
    min_length: float = 0.25
    max_gap: float = 0.5
    max_hollow: float = 4.0

    def __post_init__(self) -> None:
        require_positive("branches", **vars(self))

    def __call__(self, trees: Trees, wood: Tensor, stems: Stems) -> Branches:
        shell = voxelize_wood(trees, wood, self.voxel_size)
        size = shell.voxels.size
        xyz, batch = self._thin(shell)
        nearest = knn(xyz, 1, shell.xyz, batch, shell.voxels.batch)
        node, offset = nearest.index[:, 0], nearest.distance[:, 0]
        parent = root_skeleton(xyz, batch, stems.foot)
        axes = trace_axes(xyz, parent, segment_count(node, len(xyz)), batch, size, self.max_gap)
        on_stem, in_stem, clearance = _stem_surface(shell, axes, batch, node, offset)

        count = len(axes.base)
        length = segment_sum(axes.step * ~in_stem, axes.axis, count)
        is_branch = (length >= self.min_length) & (axes.parent >= 0)
        is_branch &= segment_quantile(clearance, axes.axis, count, 1.0) >= self.min_length / 2
        # A spur hands its points and its own branches to the nearest axis below it that is none.
        owner, _ = climb(axes.parent.masked_fill(is_branch, -1), length)
        number = renumber(is_branch)
        branch = number[axes.axis]
        line = (branch >= 0) & ~in_stem
        kept = is_branch.nonzero()[:, 0]
        outward = segment_mean(axes.xyz[line], branch[line], len(kept)) - axes.xyz[axes.base[kept]]
        table = describe(axes.xyz[line], branch[line], batch[axes.base[kept]], length[kept], outward)
        table["order"] = climb(axes.parent, is_branch.long())[1][kept]
        table["parent_id"] = number[owner[axes.parent[kept]]] + 1
        return label_points(shell, number[owner][axes.axis][node].masked_fill_(on_stem, -1), table)

    def _thin(self, shell: WoodVoxels) -> tuple[Tensor, Tensor]:
        """(K, 3) position and (K,) tree of each skeleton voxel."""
        solid = fill_hollows(shell.voxels, self.max_hollow)
        xyz = solid.centres().to(shell.xyz.dtype).index_copy_(0, solid.inverse[: len(shell.xyz)], shell.xyz)
        skeleton = thin(solid)
        return xyz[skeleton], solid.batch[skeleton]


def _stem_surface(shell: WoodVoxels, axes: Axes, batch: Tensor, node: Tensor, offset: Tensor):
    size = shell.voxels.size
    is_stem = (axes.parent < 0)[axes.axis]
    stem = is_stem.nonzero()[:, 0]
    slices = voxelize(axes.xyz[stem] * axes.xyz.new_tensor([0, 0, 1]), _SLICE, batch[stem])
    bark = is_stem[node]
    slice_of = slices.inverse[renumber(is_stem)[node[bark]]]
    radius = segment_quantile(offset[bark], slice_of, len(slices), 0.5).nan_to_num_(0)[slices.inverse]
    near = knn(axes.xyz[stem], 1, axes.xyz, batch[stem], batch)
    centre = near.index[:, 0]
    clearance = near.distance[:, 0] - radius[centre]
    on_stem = (shell.xyz - axes.xyz[stem[centre[node]]]).norm(dim=1) < radius[centre[node]] + size * 0.7
    return on_stem, clearance < 0, clearance
