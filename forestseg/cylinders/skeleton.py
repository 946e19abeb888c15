"""Cut the wood into level sets of path length: each connected piece of a level is a node of the skeleton."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from forestseg.cylinders.lineage import or_self, renumber
from forestseg.cylinders.paths import WoodPaths
from forestseg.cylinders.voxels import WoodVoxels
from forestseg.ops.edges import find_roots
from forestseg.ops.graphs.components import connected_components
from forestseg.ops.segment import pick, segment_argmin, segment_mean
from forestseg.ops.spatial.voxels import voxelize_cells

_WINDOW = 2  # arcs of bark that meet within this many levels further out are of one limb


@dataclass(frozen=True)
class Skeleton:
    """K nodes, which form one rooted tree for each tree that has wood.

    Attributes:
        xyz, tree, parent: (K, 3), (K,), and the (K,) node before or -1.
        gap: (K,) length without points on the way from the parent.
        along: (K,) for a node of the stem where paths begin, the length of stem below it; else NaN.
        node: (V,) of each voxel, or -1 for one that is no wood.
    """

    xyz: Tensor
    tree: Tensor
    parent: Tensor
    gap: Tensor
    along: Tensor
    node: Tensor

    def __len__(self) -> int:
        return len(self.parent)

    def merged(self, into: Tensor) -> "Skeleton":
        """Without the nodes that hand their voxels and children to another; (K,) `into` is -1 for none."""
        keep = into < 0
        place = renumber(keep)[find_roots(or_self(into))]
        own = {field.name: getattr(self, field.name)[keep] for field in fields(self) if field.name != "node"}
        return replace(self, **own | {"parent": pick(place, own["parent"]), "node": pick(place, self.node)})


def cut_levels(voxels: WoodVoxels, paths: WoodPaths, step: float) -> Skeleton:
    """The skeleton of the voxels, with levels `step` apart."""
    xyz, tree = voxels.xyz, voxels.tree
    level, is_seed = (paths.length / step).floor().long(), paths.parent < 0
    first, second = paths.touching
    free = paths.wood & ~is_seed
    both = (free[first] & free[second]).nonzero()[:, 0]
    first, second = first[both], second[both]
    flat = level[first] == level[second]
    piece = connected_components(first[flat], second[flat], len(xyz))
    piece = _join_arcs(piece, level, first[~flat], second[~flat])

    # A level of the stem is one node, however its bark is broken up.
    rows = paths.wood.nonzero()[:, 0]
    key = torch.stack([free.long(), torch.where(free, piece, level), torch.zeros_like(level)], 1)
    nodes = voxelize_cells(key[rows], batch=tree[rows])
    node = torch.full_like(level, -1).index_copy_(0, rows, nodes.inverse)
    entry = rows[segment_argmin(paths.cost[rows], nodes.inverse, len(nodes))]
    own, on_stem = torch.arange(len(nodes), device=xyz.device), is_seed[entry]
    below = (own - 1).masked_fill_(nodes.batch.diff(prepend=nodes.batch[:1] - 1) > 0, -1)
    parent = torch.where(on_stem, below, pick(node, paths.parent[entry]))
    along = nodes.mean(paths.length[rows]).masked_fill_(~on_stem, torch.nan)
    centre = segment_mean(xyz[rows].double(), nodes.inverse, len(nodes)).to(xyz.dtype)
    unseen = (along - along[or_self(parent)] - 2 * step).clamp_(min=0)
    return Skeleton(centre, nodes.batch, parent, torch.where(on_stem, unseen, paths.gap[entry]), along, node)


def _join_arcs(piece: Tensor, level: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """(V,) pieces, joined where the edges between levels connect them a little further out.

    Looking outwards only, this closes the holes in a ring of bark, yet keeps the arms of a fork apart.
    """
    count, joined = len(piece), piece
    for shift in range(_WINDOW):
        window = (level + shift) // _WINDOW
        within = window[first] == window[second]
        group = connected_components(piece[first[within]], piece[second[within]], count)[piece]
        joined = torch.where((level + shift) % _WINDOW == 0, group + shift * count, joined)
    return joined
