"""Grow trees from their seeds, drop those that prove to be none, and add those whose foot was not seen."""

from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.ops.edges import find_roots
from forestseg.ops.graphs.components import connected_components
from forestseg.ops.graphs.paths import shortest_paths
from forestseg.ops.segment import pick, segment_argmax, segment_count, segment_max, segment_mean, segment_min
from forestseg.ops.shapes.pca import segment_pca
from forestseg.ops.shapes.upright import uprightness
from forestseg.ops.spatial.neighbours import knn
from forestseg.ops.spatial.voxels import voxelize
from forestseg.segmentation.growing.graph import Graph
from forestseg.segmentation.growing.seeds import find_bark

_HEADROOM = 0.8  # a top is free if a ball of this radius, resting on it, is empty
_HANGING_LENGTH = 2.5  # bark that paths run down for this long is a stem with no foot ...
_HANGING_STEEPNESS = 0.93  # ... if the cosine of its lean is above this
_LOOSE_GAP = 5.0  # voxels; what is reached only across a wider gap may be a tree of its own ...
_LOOSE_OVERLAP = 0.25  # ... if less than this share of it, seen from above, overlaps other crowns ...
_LOOSE_NODES = 300  # ... and has this many nodes
_COLUMN = 0.5


@dataclass(frozen=True)
class Forest:
    """Trees over the V nodes of a graph.

    Attributes:
        tree: (V,) int64 in [0, count), or -1. A number may be unused.
        seed: (V,) bool, true where paths start.
        parent: (V,) int64 node before each on its path, or -1.
        cost: (V,) of each node's path.
    """

    tree: Tensor
    seed: Tensor
    parent: Tensor
    cost: Tensor
    count: int


def grow(graph: Graph, label: Tensor, count: int) -> Forest:
    """Give each node to the tree that reaches it most cheaply from the nodes with a (V,) `label` of 0 up."""
    starts = (label >= 0).nonzero()[:, 0]
    paths = shortest_paths(graph.source, graph.target, graph.cost, len(graph), starts)
    return Forest(pick(label[starts], paths.seed), label >= 0, paths.parent, paths.distance, count)


def drop_false_trees(graph: Graph, forest: Forest, sure: Tensor) -> Forest:
    """Share out the trees that show neither a stem, by the (count,) bool `sure`, nor a top of their own."""
    if bool(sure.all()):
        return forest
    top = graph.xyz[segment_argmax(graph.xyz[:, 2], forest.tree + 1, forest.count + 1)[1:]]
    above = top + top.new_tensor([0, 0, _HEADROOM + graph.size])
    false = ~sure & (knn(graph.xyz, 1, above, max_distance=_HEADROOM).index[:, 0] >= 0)
    vacant = torch.cat([false, false.new_zeros(1)])[forest.tree]
    return _regrow(graph, forest, vacant, torch.full_like(forest.tree, -1), forest.count)


def add_footless_trees(graph: Graph, forest: Forest, min_height: float, climb_cost: float) -> Forest:
    """Add the trees that no path from the ground leads into.

    Args:
        climb_cost: what a metre of stem costs, which such a tree is charged for the part that is missing.
    """
    for find in (_hanging_stems, _loose_crowns):
        group = find(graph, forest, min_height)
        new = (group >= 0).nonzero()[:, 0]
        if not len(new):
            continue
        ids, number = group[new].unique(return_inverse=True)
        label = group.index_copy(0, new, number + forest.count)
        hosts = forest.seed.new_zeros(forest.count + 1).index_fill_(0, forest.tree[new] + 1, True)
        vacant = hosts[forest.tree + 1] & ~forest.seed
        forest = _regrow(graph, forest, vacant, label, forest.count + len(ids), climb_cost)
        # What lies under other crowns and has no foot is more likely a limb that hangs.
        forest = drop_false_trees(
            graph, forest, torch.arange(forest.count, device=new.device) < forest.count - len(ids)
        )
    return forest


def _hanging_stems(graph: Graph, forest: Forest, min_height: float) -> Tensor:
    """(V,) piece of bark that paths enter from above, or -1."""
    above = torch.where(forest.parent < 0, torch.arange(len(graph), device=graph.xyz.device), forest.parent)
    for _ in range(3):
        above = above.index_select(0, above)
    step = graph.xyz.index_select(0, above) - graph.xyz
    falling, nodes = graph.within(step[:, 2] > 1.5 * torch.hypot(step[:, 0], step[:, 1]) + graph.size)
    group = torch.full_like(forest.tree, -1)
    if len(nodes):
        bark = find_bark(falling, uprightness(graph.xyz, query=falling.xyz), _HANGING_LENGTH)
        # Fronds and weeping twigs hang too, but they are flat or curved, where a stem is a straight tube.
        shape = segment_pca(falling.xyz, bark.piece, len(nodes))
        length, width, depth = shape.values.clamp(min=0).sqrt().unbind(1)
        tube = (width < 0.25 * length) & (width < 1.6 * depth + 0.3 * graph.size)
        tube &= shape.vectors[:, 0, 2].abs() > _HANGING_STEEPNESS
        group[nodes] = bark.piece.masked_fill(~(bark.mask & tube[bark.piece]), -1)
    return group


def _loose_crowns(graph: Graph, forest: Forest, min_height: float) -> Tensor:
    """(V,) large crown, cut off from all trees, whose lowest metre each node is in; or -1."""
    own = torch.arange(len(graph), device=graph.xyz.device)
    step = graph.xyz - graph.xyz.index_select(0, forest.parent.clamp(min=0))
    leap = step.norm(dim=1) > _LOOSE_GAP * graph.size
    anchored = forest.seed[find_roots(torch.where((forest.parent < 0) | leap, own, forest.parent))]
    loose, nodes = graph.within(~anchored)
    piece, count = connected_components(loose.source, loose.target, len(loose)), len(loose)
    bottom, top = segment_min(loose.height, piece, count), segment_max(loose.height, piece, count)
    large = (top - bottom >= min_height) & (segment_count(piece, count) >= _LOOSE_NODES)

    if not bool(large.any()):
        return torch.full_like(own, -1)
    # A limb or a top that the scan has cut off lies over or under the rest of its tree.
    columns = voxelize(graph.xyz * graph.xyz.new_tensor([1, 1, 0]), _COLUMN)
    tallest = segment_max(graph.height.masked_fill(~anchored, -torch.inf), columns.inverse, len(columns))
    shared = tallest[columns.inverse[nodes]] > bottom[piece] - min_height
    free = segment_mean(shared.float(), piece, count) < _LOOSE_OVERLAP
    chosen = (large & free)[piece] & (loose.height < bottom[piece] + 1)
    return torch.full_like(own, -1).index_copy_(0, nodes, piece.masked_fill(~chosen, -1))


def _regrow(
    graph: Graph, forest: Forest, vacant: Tensor, label: Tensor, count: int, climb_cost: float = 0.0
) -> Forest:
    """Share out the `vacant` nodes among the trees around them and the new seeds in `label`."""
    touching = torch.logical_or(*graph.at_ends(vacant)).nonzero()[:, 0]
    near = vacant.index_fill(0, torch.cat([graph.source[touching], graph.target[touching]]), True)
    part, nodes = graph.within(near)
    new, inner = label[nodes] >= 0, vacant[nodes]
    starts = (new | (~inner & (forest.tree[nodes] >= 0))).nonzero()[:, 0]
    toll = torch.where(new, part.height.clamp(min=0) * climb_cost, forest.cost[nodes])[starts]
    paths = shortest_paths(part.source, part.target, part.cost, len(part), starts, toll)
    owner = torch.where(new, label[nodes], forest.tree[nodes])[starts]

    def updated(old: Tensor, values: Tensor) -> Tensor:
        return old.index_copy(0, nodes, torch.where(inner, values, old[nodes]))

    return Forest(
        updated(forest.tree, pick(owner, paths.seed)),
        updated(forest.seed, new),
        updated(forest.parent, pick(nodes, paths.parent)),
        updated(forest.cost, paths.distance),
        count,
    )
