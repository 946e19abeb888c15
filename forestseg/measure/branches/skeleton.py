"""Whole branches, each from where it leaves its parent to its tip."""

from dataclasses import dataclass

from torch import Tensor

from forestseg.errors import require_positive
from forestseg.measure.branches.axes import depth, nearest_marked, trace_axes
from forestseg.measure.branches.bark import find_bark, on_measured_stem
from forestseg.measure.branches.graph import root_skeleton
from forestseg.measure.branches.hollows import fill_hollows
from forestseg.measure.branches.wood import WoodVoxels, describe, label_points, renumber, voxelize_wood
from forestseg.ops.segment import segment_count, segment_mean, segment_sum
from forestseg.ops.spatial.neighbours import knn
from forestseg.ops.spatial.thinning import thin
from forestseg.scene import Branches, Stems, Trees

_SPACINGS = 1.5  # to a voxel; wider ones fuse twigs that pass each other, and narrower ones riddle the bark
_TOUCH = 2.3  # voxels; centroids this near are of one piece of wood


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
    min_length: float = 0.2
    max_gap: float = 0.5
    max_hollow: float = 4.0

    def __post_init__(self) -> None:
        require_positive("branches", **vars(self))

    def __call__(self, trees: Trees, wood: Tensor, stems: Stems) -> Branches:
        shell = voxelize_wood(trees, wood, self.voxel_size, _SPACINGS)
        size, tree = shell.voxels.size, shell.voxels.batch
        touch = _TOUCH * max(size, trees.spacing)
        xyz, batch = self._thin(shell)
        node = knn(xyz, 1, shell.xyz, batch, tree).index[:, 0]
        parent = root_skeleton(xyz, batch, stems.foot, touch)
        axes = trace_axes(xyz, parent, segment_count(node, len(xyz)), batch, touch, self.max_gap)
        stem = on_measured_stem(xyz, batch, stems.sections, size)
        bark = find_bark(axes, shell.xyz, tree, node, size, touch) | stem

        length = segment_sum(axes.step * ~bark, axes.axis, len(axes.base))
        is_branch = (length >= self.min_length) & (axes.parent >= 0)
        branch = renumber(is_branch)[axes.axis].masked_fill_(bark, -1)
        line, base = branch >= 0, axes.base[is_branch]
        # Spurs and bark go, with all that grows from them, to the branch or the stem below them.
        owner = branch[nearest_marked(parent, line | stem)]
        outward = segment_mean(axes.xyz[line], branch[line], len(base)) - axes.xyz[base]
        table = describe(axes.xyz[line], branch[line], batch[base], length[is_branch], outward)
        grows_from = owner[parent[base]]
        table |= {"order": depth(grows_from) + 1, "parent_id": grows_from + 1}
        return label_points(shell, owner[node], table)

    def _thin(self, shell: WoodVoxels) -> tuple[Tensor, Tensor]:
        """(K, 3) position and (K,) tree of each skeleton voxel."""
        solid = fill_hollows(shell.voxels, self.max_hollow)
        xyz = solid.centres().to(shell.xyz.dtype).index_copy_(0, solid.inverse[: len(shell.xyz)], shell.xyz)
        skeleton = thin(solid)
        return xyz[skeleton], solid.batch[skeleton]
