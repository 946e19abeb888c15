"""Find the straight lower stem of each tree: the line that most cross-sections agree on."""

from typing import NamedTuple

import torch
from torch import Tensor

from forestseg.ops.segment import segment_argmax, segment_max, segment_min, segment_quantile
from forestseg.ops.shapes.fits import weighted_least_squares
from forestseg.ops.shapes.rings import Rings, search_circles, settle_rings
from forestseg.ops.shapes.upright import uprightness
from forestseg.ops.spatial.voxels import voxel_downsample
from forestseg.scene import Trees

_SLICES, _LOWEST = 14, 0.2  # level slices from this height up ...
_THINNEST, _THICKEST = 0.2, 0.3  # ... and thicker in a sparse cloud
_MAX_LEAN = 1.0  # run over rise: 45°
_MIN_AGREEING = 3
_MAX_FOOT_GAP = 6.0  # a tree that starts higher has no stem to follow to the ground
_BARK_SCATTER, _BARK_SHARE = 0.012, 0.02  # bark scatters about its ring by this plus this share of the radius
_LONG_RUN = 5  # slices
_THINNER = 0.4  # a stem in a shrub has at most this share of its radius

STOUT = 20
"""Few trees are shorter than this many diameters. Stumps and old giants are, and so are rings in a bush."""


class Axes(NamedTuple):
    """(T, 3) feet and unit directions, and (T,) radii that are NaN where no stem was found.

    `anchor` is a (T, 3) point on each axis that stays put when the terrain moves a little, as it does between
    tiles. Sections are cut from there, since other cuts through a poorly seen stem give other rings.
    """

    foot: Tensor
    direction: Tensor
    radius: Tensor
    anchor: Tensor


class _Lines(NamedTuple):
    """(T, 2) xy at rise 0 and run over rise, (T,) radius and scatter or NaN, and (T, S) slices that agree."""

    start: Tensor
    slant: Tensor
    radius: Tensor
    scatter: Tensor
    slices: Tensor


def ring_trust(rings: Rings) -> Tensor:
    """(C,) from 0 to 1: high for a well-covered, hollow ring that stands clear of clutter; 0 for no ring."""
    sound = (rings.support >= 6) & (rings.arc >= 0.3) & (rings.inside < 0.3) & (rings.outside < 1)
    trust = rings.arc * rings.support / (rings.support + 10) * (1 - 2 * rings.inside) * (1 - rings.outside)
    return trust.masked_fill(~sound, 0)


def find_axes(trees: Trees, min_radius: float, max_radius: float, noise: float) -> Axes:
    """Search level slices of each tree for rings, and fit a line through those that agree."""
    xyz, count = trees.cloud.xyz, trees.count
    thickness = min(max(_THINNEST, 4 * trees.spacing), _THICKEST)
    lowest = segment_min(trees.height, trees.batch, count)
    # A stem whose lower part is hidden is looked for where the tree begins.
    floor = (lowest - _LOWEST).clamp(0, _MAX_FOOT_GAP)
    low = (
        trees.height < (floor + _LOWEST + _SLICES * thickness + 0.5).index_select(0, trees.batch)
    ).nonzero()[:, 0]
    points, voxels = voxel_downsample(xyz[low], 0.03, trees.batch[low])
    tree = voxels.batch
    base = trees.terrain.sample(points)
    # Slices are level, so each tree takes the ground's z under its lowest point.
    bottom = segment_argmax(base - points[:, 2], tree, count)
    level = torch.cat([base, base.new_zeros(1)])[bottom] + floor + _LOWEST
    level = (level / thickness).round() * thickness
    step = ((points[:, 2] - level[tree]) / thickness).floor().long()
    within = (step <= _SLICES).nonzero()[:, 0]
    points, tree, step = points[within], tree[within], step[within]
    coarse, blocks = voxel_downsample(points, 0.06, tree)
    weight = uprightness(coarse, 16, blocks.batch).pow_(4).clamp_(min=0.01)[blocks.inverse]
    keep = ((step >= 0) & (step < _SLICES)).nonzero()[:, 0]
    xy, section, weight = points[keep, :2], (tree * _SLICES + step)[keep], weight[keep]
    rise = (torch.arange(_SLICES, device=xyz.device) + 0.5) * thickness

    def best_lines(rows: Tensor | slice, widest: Tensor) -> _Lines:
        most = widest.repeat_interleave(_SLICES)
        # A level slice smears a leaning stem, so it gets more slack than a true cross-section.
        least, slack = torch.full_like(most, min_radius), 1.5 * noise
        circles = search_circles(xy[rows], weight[rows], section[rows], least, most, slack)
        return _agree(settle_rings(xy[rows], section[rows], circles, slack, rounds=2), rise, count)

    lines = best_lines(slice(None), xy.new_full((count,), max_radius))
    # The outside of a shrub is a hollow ring too, but a rough one and too wide for the tree. A thin stem that
    # runs on above it, or beside it from the ground, is then the true one.
    top = segment_max(trees.height, trees.batch, count)
    suspect = (lines.scatter > _BARK_SCATTER + _BARK_SHARE * lines.radius) & (top < 2 * STOUT * lines.radius)
    if bool(suspect.any()):
        widest = (_THINNER * lines.radius).nan_to_num(0.0).clamp(min=2 * min_radius)
        thin = best_lines(suspect[section // _SLICES].nonzero()[:, 0], widest)
        beside = (thin.slices & lines.slices).sum(1) >= _MIN_AGREEING
        above = thin.slices.sum(1) >= _LONG_RUN
        swap = suspect & (beside | above) & (thin.radius < widest)
        lines = _Lines(
            *(torch.where(swap.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(thin, lines, strict=True))
        )
    start, slant, radius = lines[:3]

    anchor = torch.cat([start, level[:, None]], 1)
    direction = torch.cat([slant, slant.new_ones(count, 1)], 1).nan_to_num(0.0)
    if bool(radius.isnan().any()):
        anchor = torch.where(radius.isnan()[:, None], _stemless_feet(trees, lowest, top), anchor)
    foot = anchor
    for _ in range(3):
        foot = foot + direction * (trees.terrain.sample(foot) - foot[:, 2])[:, None]
    return Axes(foot, direction / direction.norm(dim=1, keepdim=True), radius, anchor)


def _agree(rings: Rings, rise: Tensor, count: int) -> _Lines:
    """The line of each tree that most of its rings agree on."""
    centre = rings.centre.view(count, _SLICES, 2).nan_to_num(0.0)
    radius = rings.radius.view(count, _SLICES).nan_to_num(0.0)
    trust = ring_trust(rings).view(count, _SLICES)
    a, b = torch.triu_indices(_SLICES, _SLICES, 1, device=rise.device)
    slant = (centre[:, b] - centre[:, a]) / (rise[b] - rise[a])[:, None]
    line = centre[:, a, None] + slant[:, :, None] * (rise - rise[a, None])[..., None]
    mean = ((radius[:, a] + radius[:, b]) / 2)[..., None]
    agrees = (
        ((line - centre[:, None]).norm(dim=3) < 0.03 + 0.4 * mean)
        & ((radius[:, None] - mean).abs() < 0.01 + 0.25 * mean)
        & (trust[:, None] > 0)
        & (slant.norm(dim=2) < _MAX_LEAN)[..., None]
    )
    # Width counts too, so that a trunk wins over the thinner limbs it forks into.
    votes = agrees * (trust * radius.sqrt())[:, None] * (agrees.sum(2, keepdim=True) >= _MIN_AGREEING)
    # Chance rings in clutter line up at any angle, and stems seldom do.
    support = votes.sum(2) / (1 + 2 * slant.square().sum(2))
    trees = torch.arange(count, device=rise.device)
    weight = votes[trees, support.argmax(1)]
    design = torch.stack([torch.ones_like(rise), rise], 1).repeat(count, 1)
    section_tree = trees.repeat_interleave(_SLICES)
    fit = weighted_least_squares(design, centre.view(-1, 2), section_tree, count, weight.view(-1))
    scatter = rings.scatter.view(count, _SLICES).nan_to_num(0.0)
    radius, scatter = ((values * weight).sum(1) / weight.sum(1) for values in (radius, scatter))
    return _Lines(fit[:, 0], fit[:, 1], radius, scatter, weight > 0)


def _stemless_feet(trees: Trees, lowest: Tensor, top: Tensor) -> Tensor:
    """(T, 3) middle of the lowest metre of a tree that reaches the ground, or else of its top metre."""
    middle = torch.where(lowest < 0.5, lowest + 0.5, top - 0.5).index_select(0, trees.batch)
    chosen = (middle.sub_(trees.height).abs_() <= 0.501).nonzero()[:, 0]
    points, voxels = voxel_downsample(trees.cloud.xyz[chosen], 0.1, trees.batch[chosen])
    return torch.stack([segment_quantile(column, voxels.batch, trees.count, 0.5) for column in points.T], 1)
