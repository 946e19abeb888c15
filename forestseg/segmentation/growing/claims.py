"""Cut the crowns into clumps, and describe the claim that each nearby tree has on each clump."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.ops.graphs.agglomerate import Clumps, agglomerate
from forestseg.ops.graphs.paths import shortest_paths
from forestseg.ops.segment import segment_count, segment_max, segment_sum
from forestseg.ops.shapes.pca import segment_pca
from forestseg.ops.spatial.voxels import voxelize
from forestseg.segmentation.growing.graph import Graph
from forestseg.segmentation.growing.spines import trace_spines

CLAIMANTS = 5
FEATURES = 28
RINGS = 24
_RING_WIDTH = 0.3
_CLUMP_LIMITS = [1, 5, 10, 18, 30]  # gives clumps of about 40 nodes: a tuft of needles, or a leafy twig
_MIRROR_VOXEL = 0.7


@dataclass(frozen=True)
class Grown:
    """T trees after their first growth, over the V nodes of a graph that all belong to one.

    Attributes:
        tree: (V,) int64.
        flow: (V,) number of nodes whose path runs through each node.
        seed: (V,) bool, true on the stems that the paths start from.
        points: (V,) points in each node's voxel.
        girth: (T,) rough stem diameter.
    """

    tree: Tensor
    flow: Tensor
    seed: Tensor
    points: Tensor
    girth: Tensor


@dataclass(frozen=True)
class Claims:
    """K claims on each of C clumps. Claim k on clump c has the number c · K + k.

    Attributes:
        member: (V,) int64 clump of each node.
        tree: (C, K) int64 claimant, the present owner first; -1 pads.
        allowed: (C, K) bool, false for padding and for a rival's claim on a stem.
        features: (C, K, FEATURES).
        prior: (C, K) log-odds from paths alone: for the present owner, and against a long way to the trunk.
        size: (C,) nodes in each clump.
        layer, ring: (C, K) int64 cell of the clump in its claimant's 1 m layers, and in their rings.
        trees, layers: the number of trees, and of layers for each.
        neighbour: (E,) int64 claims by the same tree on touching clumps, grouped by the claim they touch.
        start: (C · K,) where each claim's group begins.
        share: (2, E) weight of each neighbour: by its tie, and by its tie if it is nearer the stem.
    """

    member: Tensor
    tree: Tensor
    allowed: Tensor
    features: Tensor
    prior: Tensor
    size: Tensor
    layer: Tensor
    ring: Tensor
    trees: int
    layers: int
    neighbour: Tensor
    start: Tensor
    share: Tensor


def stake_claims(graph: Graph, grown: Grown) -> Claims:
    """The claims of each clump's owner and of the trees whose spines pass nearest."""
    points = grown.points.float()
    strength = (graph.size / graph.length.clamp(min=graph.size / 2)).square_().square_()
    strength *= torch.mul(*graph.at_ends(points)).sqrt_() / points.mean()
    clumps = agglomerate(graph.source, graph.target, strength, grown.tree, _CLUMP_LIMITS)
    member, size, count, trees = clumps.member, clumps.size.float(), len(clumps.size), len(grown.girth)
    shape = segment_pca(graph.xyz, member, count)
    owner = segment_max(grown.tree, member, count, empty=0)
    flow = segment_max(grown.flow, member, count)
    seed = segment_max(grown.seed.float(), member, count) > 0
    density = (segment_sum(points, member, count) / size).log()

    spines = trace_spines(graph.xyz, grown.tree, grown.flow, trees)
    claimant = spines.nearest(shape.mean, owner, CLAIMANTS)
    tree, z = claimant.clamp(min=0), shape.mean[:, 2:].expand(-1, CLAIMANTS)
    offset = shape.mean[:, None, :2] - spines.at(tree, z)
    reach, rise, layer = offset.norm(dim=2), z - spines.bottom[tree], spines.layer(tree, z)
    total = segment_sum(size, owner, trees)
    through = spines.flow[tree, layer]
    trunk = seed | ((flow > 0.3 * through[:, 0]) & (flow > 0.1 * total[owner]) & (reach[:, 0] < 0.4))

    edge, a, b = _shared_claims(clumps, claimant)
    step = shape.mean[clumps.source] - shape.mean[clumps.target]
    length = step.norm(dim=1)
    tie = clumps.strength * (clumps.volume[clumps.source] * clumps.volume[clumps.target]).rsqrt()
    contrast = (density[clumps.source] - density[clumps.target]).abs()
    costs = [
        ((step * step.new_tensor([1, 1, 0.6])).norm(dim=1) * (1 + 0.03 / (tie + 0.003)), seed),
        (length * (clumps.strength + 0.05).rsqrt(), trunk),
        (length * (0.3 + 3 * contrast), trunk),
    ]
    from_foot, by_tie, by_likeness = (
        shortest_paths(a, b, cost[edge], claimant.numel(), start.nonzero()[:, 0] * CLAIMANTS)
        .distance.view_as(claimant)
        .clamp(max=1e3)
        for cost, start in costs
    )

    inner = size * ((reach[:, 0] < 0.8) & ~trunk)
    usual = segment_sum(inner * density, owner, trees) / segment_sum(inner, owner, trees).clamp(min=1)
    outward = offset / reach[..., None].clamp(min=1e-3)
    spread = shape.values / (shape.values.sum(1, keepdim=True) + 1e-4)
    girth, height = grown.girth[tree], (spines.top - spines.bottom)[tree].clamp(min=1)
    owns, detour = (claimant == owner[:, None]).float(), _behind((by_tie + 0.3).log(), 3)
    columns = [
        owns,
        _behind(from_foot, 12) / 4,
        detour,
        _behind((by_likeness + 0.3).log(), 3),
        (by_tie + 0.3).log().clamp(max=4) / 2,
        reach.clamp(max=8) / 2,
        (reach + 0.2).log(),
        (reach / girth**0.6 / 4).clamp(max=4),
        (rise.clamp(min=1) / (40 * girth**0.6)).log(),
        (rise / height).clamp(0, 1.5),
        (rise - height).clamp(-4, 4) / 2,
        _relative(girth.log(), claimant),
        _relative((total[tree] / girth**2).log(), claimant),
        _relative(height.log(), claimant),
        (through / total[tree] + 0.003).log() / 3,
        (density[:, None] - usual[tree]).abs(),
        density[:, None] - usual[tree],
        ((outward @ shape.vectors[..., :2].transpose(1, 2)).square() * spread[:, None]).sum(2),
        (outward * shape.vectors[:, None, 0, :2]).sum(2) * (shape.vectors[:, 0, 2] * spread[:, 0])[:, None],
        _mirrored(shape.mean, offset),
        *(
            column[:, None].expand_as(reach)
            for column in (
                trunk.float(),
                (flow / size).log() / 4,
                size.log() / 3,
                spread[:, 0],
                spread[:, 2] * 3,
                (shape.vectors[..., 2].square() * spread).sum(1),
                (shape.values.sum(1) + 1e-3).sqrt().clamp(max=1) * 3,
                (clumps.volume / size + 0.01).log() / 2,
            )
        ),
    ]

    receiver, order = torch.cat([a, b]).sort(stable=True)
    neighbour = torch.cat([b, a])[order]
    weight = torch.cat([clumps.strength[edge]] * 2)[order].sqrt()
    every = segment_sum(
        torch.cat([clumps.strength] * 2).sqrt(), torch.cat([clumps.source, clumps.target]), count
    )
    inward = weight * (by_tie.view(-1)[neighbour] < by_tie.view(-1)[receiver])
    inward = inward / (segment_sum(inward, receiver, claimant.numel())[receiver] + 0.1)
    degree = segment_count(receiver, claimant.numel())
    layers = spines.flow.shape[1]
    return Claims(
        member=member,
        tree=claimant,
        allowed=(claimant >= 0) & (~seed[:, None] | (claimant == owner[:, None])),
        features=torch.stack(columns, 2),
        prior=owns - 2 * detour,
        size=size,
        layer=tree * layers + layer,
        ring=(reach / _RING_WIDTH).long().clamp_(max=RINGS - 1),
        trees=trees,
        layers=layers,
        neighbour=neighbour,
        start=degree.cumsum(0) - degree,
        share=torch.stack([weight / every[receiver // CLAIMANTS], inward]),
    )


def _shared_claims(clumps: Clumps, claimant: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each pair of claims by one tree on two touching clumps: the edge between those, and the two claims."""
    first, second = claimant[clumps.source][:, :, None], claimant[clumps.target][:, None]
    edge, i, j = ((first == second) & (first >= 0)).nonzero().unbind(1)
    return edge, clumps.source[edge] * CLAIMANTS + i, clumps.target[edge] * CLAIMANTS + j


def _behind(values: Tensor, limit: float) -> Tensor:
    """(C, K) how far each claim's value is above the clump's least."""
    return (values - values.amin(1, keepdim=True)).clamp_(max=limit)


def _relative(values: Tensor, claimant: Tensor) -> Tensor:
    """(C, K) values less their mean over each clump's claimants, so that the stand's scale drops out."""
    real = claimant >= 0
    return (values - (values * real).sum(1, keepdim=True) / real.sum(1, keepdim=True)).clamp_(-3, 3)


def _mirrored(xyz: Tensor, offset: Tensor) -> Tensor:
    """(C, K) share of the clump's images, turned about the claimant's spine, that fall in foliage."""
    voxels = voxelize(
        torch.cat([xyz + xyz.new_tensor([0, 0, dz * _MIRROR_VOXEL]) for dz in (-0.7, 0, 0.7)]), _MIRROR_VOXEL
    )
    hits = torch.zeros_like(offset[..., 0])
    for sixth in range(1, 6):
        cos, sin = math.cos(sixth * math.pi / 3), math.sin(sixth * math.pi / 3)
        shift = offset @ offset.new_tensor([[cos - 1, sin, 0], [-sin, cos - 1, 0]])
        hits += voxels.lookup(((xyz[:, None] + shift) / _MIRROR_VOXEL).floor().long()) >= 0
    return hits / 5
