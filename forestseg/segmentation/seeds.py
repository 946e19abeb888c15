"""Find where trees stand: the stems that paths from the ground gather in on their way up."""

from typing import NamedTuple

import torch
from torch import Tensor

from forestseg.ops.components import connected_components
from forestseg.ops.paths import shortest_paths, subtree_max
from forestseg.ops.segment import segment_max, segment_mean, segment_min
from forestseg.segmentation.graph import Graph

_BARK = 0.62  # a node with this mean uprightness over its neighbours is on a stem
_FOLIAGE_COST = 5.0  # a step costs up to this many times more off a stem than on one
_LINK = 2.2  # nodes of one stem are joined by edges of at most this many voxels
_FOOTING = 0.3  # paths start within this height of the ground


class Seeds(NamedTuple):
    """Candidate trees.

    Attributes:
        label: (V,) int64 candidate whose stem each node of the graph is on, or -1.
        sure: (C,) bool, true where the stem shows as an upright surface and not merely as a way up.
    """

    label: Tensor
    sure: Tensor


def find_seeds(graph: Graph, upright: Tensor, stem_height: float, min_height: float, band: float) -> Seeds:
    """Group the lowest `stem_height` of the paths that climb from the ground to `min_height`.

    Args:
        upright: (V,) uprightness of each node below the height `band`.
    """
    low, nodes = graph.within(graph.height < band)
    a, b, count, height = low.source, low.target, len(low), low.height
    short = low.length < _LINK * low.size
    upright = upright[nodes]
    own = torch.arange(count, device=a.device)
    both = torch.cat([a[short], b[short], own]), torch.cat([b[short], a[short], own])
    upright = segment_mean(upright[both[0]], both[1], count)
    bark = upright > _BARK

    # Upright surfaces that run unbroken for half the stem's height.
    joined = short & bark[a] & bark[b]
    piece = connected_components(a[joined], b[joined], count)
    bottom, top = segment_min(height, piece, count)[piece], segment_max(height, piece, count)[piece]
    bark &= top - bottom > stem_height / 2

    rough = 1 + (_FOLIAGE_COST - 1) * (~bark).float()
    starts = ((height < _FOOTING) | (bark & (height <= bottom + low.size) & (bottom < min_height))).nonzero()[
        :, 0
    ]
    toll = height[starts].clamp(min=0) / low.size * _FOLIAGE_COST
    paths = shortest_paths(a, b, low.cost * (rough[a] + rough[b]) / 2, count, starts, toll)
    reach = subtree_max(paths.parent, height)
    root = starts[paths.seed] if len(starts) else own
    base = height[root].clamp(min=_FOOTING)
    climbs = (paths.seed >= 0) & (reach > min_height) & (reach > base + stem_height)
    stem = (height < base + stem_height) & (climbs | (bark & (paths.seed >= 0)))

    parent = torch.where((paths.parent >= 0) & stem & stem[paths.parent], paths.parent, own)
    # Bark joins bark and bare paths join one another, but a path that brushes past a stem stays apart.
    joined = short & stem[a] & stem[b] & (bark[a] == bark[b])
    group = connected_components(torch.cat([a[joined], own]), torch.cat([b[joined], parent]), count)
    climbing = (
        segment_max(climbs.long(), group, count, empty=0).bool()
        & segment_max(stem.long(), group, count, empty=0).bool()
    )
    sure = segment_max((bark & stem & climbs).long(), group, count, empty=0).bool()
    label = torch.full_like(graph.height, -1, dtype=torch.int64)
    label[nodes] = torch.where(stem & climbing[group], (climbing.cumsum(0) - 1)[group], -1)
    return Seeds(label, sure[climbing])
