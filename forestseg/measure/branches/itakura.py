"""Branches as Itakura, Miyatani and Hosoi find them: the stretches between the forks of the thinned crown."""

from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.cylinders.lineage import renumber
from forestseg.errors import UserError, require_positive
from forestseg.measure.branches.wood import describe, label_points, voxelize_wood
from forestseg.ops.graphs.components import connected_components
from forestseg.ops.segment import segment_argmax, segment_count, segment_max, segment_mean, segment_sum
from forestseg.ops.spatial.neighbours import knn
from forestseg.ops.spatial.thinning import thin, window
from forestseg.ops.spatial.voxels import Voxels, voxelize_cells
from forestseg.scene import Branches, Stems, Trees

_SPACINGS = 2.0  # to a voxel; narrower ones would leave gaps in every twig, and the method bridges none


@dataclass(frozen=True)
class ItakuraBranches:
    """Thin the wood, keep the crown, delete the forks, and grow regions over what is left.

    Attributes:
        voxel_size: edge length, which the paper does not give; None derives it from the point spacing.
        crown_share: the crown ends at the first level, going down, with less than this share of the fullest
            level's skeleton voxels.
        fork_neighbours: a voxel with more neighbours than this, itself included, is a fork.
    """

    voxel_size: float | None = None
    crown_share: float = 0.4
    fork_neighbours: int = 3

    def __post_init__(self) -> None:
        require_positive("branches", voxel_size=self.voxel_size, fork_neighbours=self.fork_neighbours)
        if not 0 <= self.crown_share <= 1:
            raise UserError(f"branches.crown_share must be from 0 to 1, but is {self.crown_share!r}.")

    def __call__(self, trees: Trees, wood: Tensor, stems: Stems) -> Branches:
        solid = voxelize_wood(trees, wood, self.voxel_size, _SPACINGS)
        voxels, thinned = solid.voxels, thin(solid.voxels)
        skeleton = voxelize_cells(voxels.cells[thinned], voxels.size, voxels.batch[thinned])
        xyz, around = skeleton.centres(), window(skeleton).long()
        neighbours = (around >= 0).sum(1)
        usable = (neighbours + 1 <= self.fork_neighbours) & in_crown(skeleton, trees.count, self.crown_share)

        source, column = ((around >= 0) & usable[around] & usable[:, None]).nonzero().unbind(1)
        target = around[source, column]
        region = connected_components(source, target, len(xyz))
        is_branch = segment_count(region, len(xyz)) > 1  # one voxel has no direction
        branch, count = renumber(is_branch)[region], int(is_branch.sum())
        # Each step is listed from both of its ends.
        length = segment_sum((xyz[source] - xyz[target]).norm(dim=1) / 2, branch[source], count)

        member = branch >= 0
        tree = segment_max(skeleton.batch[member], branch[member], count, empty=0)
        centre = segment_mean(solid.xyz, voxels.batch, trees.count)
        outward = segment_mean(xyz[member], branch[member], count) - centre[tree]
        table = describe(xyz[member], branch[member], tree, length, outward)
        table["end_points"] = segment_sum((neighbours[member] == 1).long(), branch[member], count)
        nearest = knn(xyz, 1, solid.xyz, skeleton.batch, voxels.batch).index[:, 0]
        return label_points(solid, branch[nearest], table)


def in_crown(skeleton: Voxels, trees: int, share: float) -> Tensor:
    """(V,) whether each voxel lies above its tree's cut.

    Going down from the fullest level, the cut is the first level with under `share` of that level's voxels.
    """
    if not len(skeleton) or not share:
        return torch.ones_like(skeleton.batch, dtype=torch.bool)
    levels = voxelize_cells(skeleton.cells * skeleton.cells.new_tensor([0, 0, 1]), batch=skeleton.batch)
    z, tree = levels.cells[:, 2], levels.batch
    fullest = segment_argmax(levels.counts, tree, trees)[tree]
    below = levels.neighbour(0, 0, -1)
    last = ((below < 0) | (levels.counts[below] < share * levels.counts[fullest])) & (z <= z[fullest])
    lowest = segment_max(z[last], tree[last], trees, empty=0)
    return skeleton.cells[:, 2] >= lowest[skeleton.batch]
