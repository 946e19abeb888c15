"""Find where trees stand: the stems that paths from the ground gather in on their way up."""

from typing import NamedTuple

import torch
from torch import Tensor

from forestseg.ops.graphs.components import connected_components
from forestseg.ops.graphs.paths import shortest_paths, subtree_max
from forestseg.ops.segment import segment_any, segment_max, segment_mean, segment_min, segment_quantile
from forestseg.ops.spatial.voxels import voxel_downsample, voxelize
from forestseg.segmentation.growing.graph import Graph

_BARK = 0.62  # a node with this mean uprightness over its neighbours is on an upright surface
_LINK = 2.2  # nodes of one surface are joined by edges of at most this many voxels
_STEM_GAP = 3.0  # surfaces this many voxels apart are parts of one stem
_FOLIAGE_COST = 5.0  # a step costs this many times more off bark than on it
_FOOTING = 0.3  # paths start within this height of the ground ...
_MIN_FLOATING = 1.0  # ... or at the lower end of this length of bark, whose foot is hidden
# Where a stem meets the ground, a plant may be this share of `min_height` nearer to it than to the ground
# and still be undergrowth. The advantage shrinks to nothing at `min_height`.
_UNDERGROWTH_LEAD = 1.5
_SHRUB_BASE = 0.25  # share of `min_height` under which a shrub's foliage begins


class Seeds(NamedTuple):
    """Candidate trees.

    Attributes:
        label: (V,) int64 candidate whose stem each node of the graph is on, or -1.
        sure: (C,) bool, true where the stem shows as an upright surface and not merely as a way up.
        undergrowth: (V,) bool, true for low plants that are rooted on their own.
    """

    label: Tensor
    sure: Tensor
    undergrowth: Tensor


class Bark(NamedTuple):
    """(V,) whether each node is bark, its piece of bark, and the heights between which that piece runs."""

    mask: Tensor
    piece: Tensor
    bottom: Tensor
    top: Tensor


def find_bark(graph: Graph, upright: Tensor, min_length: float) -> Bark:
    """The upright surfaces that run unbroken for `min_length`, given each node's (V,) uprightness."""
    short = (graph.length < _LINK * graph.size).nonzero()[:, 0]
    a, b, own = graph.source[short], graph.target[short], torch.arange(len(graph), device=short.device)
    mask = segment_mean(upright[torch.cat([a, b, own])], torch.cat([b, a, own]), len(graph)) > _BARK
    joined = mask[a] & mask[b]
    piece = connected_components(a[joined], b[joined], len(graph))
    bottom, top = (extreme(graph.height, piece, len(graph))[piece] for extreme in (segment_min, segment_max))
    return Bark(mask & (top - bottom > min_length), piece, bottom, top)


def find_seeds(
    graph: Graph, surfaces: Bark, stem_height: float, min_height: float, shrubs: Tensor | None
) -> Seeds:
    """Group the lowest `stem_height` of the paths that climb from the ground to `min_height`.

    Args:
        graph: the nodes up to `min_height + stem_height` above the ground.
        shrubs: (V,) bool, true for undergrowth, if that is known.
    """
    a, b, count, height = graph.source, graph.target, len(graph), graph.height
    own = torch.arange(count, device=a.device)
    bark, _, bottom, top = surfaces
    floating = bark & (height <= bottom + graph.size) & (bottom < min_height) & (top - bottom > _MIN_FLOATING)
    starts = ((height < _FOOTING) | floating).nonzero()[:, 0]
    toll = (height[starts] - _FOOTING).clamp(min=0) / graph.size * 2 * _FOLIAGE_COST
    effort = torch.where(bark, 1, _FOLIAGE_COST)
    paths = shortest_paths(a, b, graph.cost * (effort[a] + effort[b]) / 2, count, starts, toll)

    reached, reach = paths.seed >= 0, subtree_max(paths.parent, height)
    level = torch.cat([height[starts], height.new_zeros(1)])[paths.seed].clamp(min=_FOOTING) + stem_height
    climbs = reached & (reach > min_height) & (reach > level)
    stem = (height < level) & (climbs | (bark & reached))
    # Bark joins bark and bare paths join one another, but a path that brushes past a stem stays apart.
    joined = stem[a] & stem[b] & (bark[a] == bark[b])
    joined &= graph.length < graph.size * torch.where(bark[a], _STEM_GAP, _LINK)
    parent = torch.where((paths.parent >= 0) & stem & stem[paths.parent], paths.parent, own)
    group = connected_components(torch.cat([a[joined], own]), torch.cat([b[joined], parent]), count)
    # A path that dips back under the level is a limb of the stem that it came from.
    candidate = segment_any(stem & climbs, group, count) & segment_any(
        stem & (paths.parent < 0), group, count
    )
    stem &= candidate[group]
    label = torch.where(stem, (candidate.cumsum(0) - 1)[group], -1)
    sure = segment_any(stem & climbs & bark, group, count)[candidate]
    woody = stem | ((height >= level) & (climbs | bark))
    return Seeds(label, sure, _undergrowth(graph, woody, min_height, shrubs))


def _undergrowth(graph: Graph, woody: Tensor, min_height: float, shrubs: Tensor | None) -> Tensor:
    """(V,) bool: the `shrubs`, or else what is tied more closely to the ground than to the `woody` nodes."""
    a, b, height = graph.source, graph.target, graph.height
    cost = (graph.length / graph.size) ** 3
    rim = (woody[a] != woody[b]).nonzero()[:, 0]
    beside = torch.where(woody[a[rim]], b[rim], a[rim])
    # Whatever touches a stem stays with it, since some of it is the stem's own surface.
    held = woody.index_fill(0, beside[graph.length[rim] < 1.2 * graph.size], True)
    if shrubs is not None:
        return shrubs & ~held
    handicap = _UNDERGROWTH_LEAD * (min_height - height[beside]).clamp(min=0) / graph.size
    rooted = (~woody & (height < 2 * graph.size)).nonzero()[:, 0]
    high = (~woody & (height > min_height)).nonzero()[:, 0]
    toll = torch.cat([cost.new_zeros(len(rooted) + len(high)), handicap + cost[rim]])
    barred = cost.masked_fill(woody[a] | woody[b], torch.inf)
    seed = shortest_paths(a, b, barred, len(graph), torch.cat([rooted, high, beside]), toll).seed
    undergrowth = (seed >= 0) & (seed < len(rooted))
    # A shrub that shares its foot with a stem still gives itself away: it starts low and ends low.
    joined = ~held[a] & ~held[b] & (graph.length < _LINK * graph.size)
    plant = connected_components(a[joined], b[joined], len(graph))
    bottom, top = (extreme(height, plant, len(graph))[plant] for extreme in (segment_min, segment_max))
    return (undergrowth | ((bottom < _SHRUB_BASE * min_height) & (top < min_height))) & ~held


def rough_girths(xyz: Tensor, tree: Tensor, count: int) -> Tensor:
    """(count,) diameter of each stem from the spread of its (N, 3) points in thin slices; NaN with none."""
    points, voxels = voxel_downsample(xyz, 0.03, tree)
    slices = voxelize(points * points.new_tensor([0, 0, 1]), 0.2, voxels.batch)
    offset = points[:, :2] - slices.mean(points[:, :2])[slices.inverse]
    diameter = 2 * slices.mean(offset.square().sum(1)).sqrt()
    return segment_quantile(diameter, slices.batch, count, 0.4).clamp_(min=0.04)
