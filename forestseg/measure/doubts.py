"""Reasons to doubt a tree's measurements: the words of `flags` that its own points give."""

import torch
from torch import Tensor

from forestseg.measure.axis import ring_trust
from forestseg.ops.grids.raster import Raster
from forestseg.ops.segment import segment_any, segment_argmin, segment_max, segment_min, segment_sum
from forestseg.ops.shapes.rings import search_circles, settle_rings
from forestseg.ops.spatial.voxels import voxel_downsample
from forestseg.scene import Stems, Trees

HALF_QUALITY_ERROR = 0.01
"""A DBH that is expected to be off by this much has the quality 0.5."""

_FAIR_ERROR, _FAIR_SHARE = 0.012, 0.04  # an expected error over this plus this share of the DBH is doubtful
_STOUTEST, _SLENDEREST = 15, 170  # heights in diameters, between those of a park tree and a suppressed pole
_HIDDEN_FOOT = 1.0  # a tree that begins higher above the ground
_SLICES, _LOWEST, _THICKNESS = 5, 1.2, 0.3  # where a second stem is looked for
_SECOND_SHARE, _SECOND_TRUST = 0.4, 0.25  # its least radius for the first's, and how sound its rings must be
_TOP = 2.5  # the depth of a crown in which a cut is looked for
_VOXEL, _FACE = 0.1, 0.15  # the depth of a face allows for a scanner that is a degree off level
_FACE_VOXELS, _FACE_SHARE = 25, 0.15  # of those within five times that depth: 0.2 at a cut, 0.04 in a cone
_OVERHEAD = 0.7  # radians: no scanner's field of view ends lower


def doubt_stems(trees: Trees, stems: Stems, height: Tensor, interior: Raster | None) -> dict[str, Tensor]:
    """(T,) bool by word. `interior` is 1 away from the edge of the scanned ground; None if there is none."""
    error = HALF_QUALITY_ERROR * (1 / stems.quality - 1)
    slenderness = height / stems.dbh
    at_breast = torch.where(stems.centre.isnan(), stems.foot, stems.centre)
    return {
        "no_dbh": stems.dbh.isnan(),
        "dbh_uncertain": error > _FAIR_ERROR + _FAIR_SHARE * stems.dbh,
        "dbh_misfits_height": (slenderness < _STOUTEST) | (slenderness > _SLENDEREST),
        "stem_cut": _at_edge(at_breast, interior),
        "foot_unseen": segment_min(trees.height, trees.batch, trees.count) > _HIDDEN_FOOT,
        "merged_stems": has_second_stem(trees, stems),
    }


def has_second_stem(trees: Trees, stems: Stems) -> Tensor:
    """(T,) bool: whether a row of rings stands beside the measured stem, just above breast height."""
    low = ((trees.height > _LOWEST) & (trees.height < _LOWEST + _SLICES * _THICKNESS)).nonzero()[:, 0]
    tree = trees.batch[low]
    offset = trees.cloud.xyz[low] - stems.centre[tree]
    radius = stems.dbh / 2
    aside = torch.linalg.cross(offset, stems.axis[tree]).norm(dim=1) > (1.3 * radius + 0.04)[tree]
    low, tree = low[aside], tree[aside]
    step = ((trees.height[low] - _LOWEST) / _THICKNESS).long().clamp_(max=_SLICES - 1)
    points, voxels = voxel_downsample(trees.cloud.xyz[low], 0.03, tree * _SLICES + step)
    xy, noise = points[:, :2], max(0.018, 0.4 * min(trees.spacing, 0.1))
    first = radius.nan_to_num(1.0).repeat_interleave(_SLICES)
    least = (_SECOND_SHARE * first).clamp(min=2 * noise)
    circles = search_circles(xy, xy.new_ones(len(xy)), voxels.batch, least, 4 * least, noise, 32, 96)
    rings = settle_rings(xy, voxels.batch, circles, noise, rounds=2)
    sound = ((ring_trust(rings) > _SECOND_TRUST) & (rings.radius > least)).view(-1, _SLICES)
    centre, size = rings.centre.view(-1, _SLICES, 2), rings.radius.view(-1, _SLICES)
    stacked = sound[:, 1:] & sound[:, :-1] & (centre.diff(dim=1).norm(dim=2) < 0.4 * _THICKNESS)
    stacked &= size.diff(dim=1).abs() < 0.2 * size[:, 1:]
    return stacked.sum(1) >= 2


def has_cut_top(trees: Trees, scanners: Tensor, interior: Raster | None) -> Tensor:
    """(T,) bool: whether a tree's top is at the edge of the scan, or in a face where a real one thins out.

    The face may be level, or lie at one range or one elevation from any of the (S, 3) scanners.
    """
    xyz, count = trees.cloud.xyz, trees.count
    top = segment_max(xyz[:, 2], trees.batch, count)
    high = (xyz[:, 2] > (top - _TOP).index_select(0, trees.batch)).nonzero()[:, 0]
    points, voxels = voxel_downsample(xyz.index_select(0, high), _VOXEL, trees.batch.index_select(0, high))
    tree = voxels.batch
    under_top = top.index_select(0, tree) - points[:, 2]

    def is_face(depth: Tensor) -> Tensor:
        face, behind = (segment_sum((depth < reach).int(), tree, count) for reach in (_FACE, 5 * _FACE))
        at_top = segment_any((depth < _FACE) & (under_top < _TOP / 2), tree, count)
        return at_top & (face >= _FACE_VOXELS) & (face > _FACE_SHARE * behind)

    def short_of_most(values: Tensor) -> Tensor:
        return segment_max(values, tree, count).index_select(0, tree) - values

    cut = is_face(under_top)
    for scanner in scanners:
        ray = points - scanner
        distance = ray.norm(dim=1)
        elevation = (ray[:, 2] / distance).asin()
        # Seen from the side, the flank of a bare stem lies at one range too.
        cut |= is_face(short_of_most(distance).masked_fill_(elevation < _OVERHEAD, torch.inf))
        cut |= is_face((short_of_most(elevation) * distance).masked_fill_(elevation < _OVERHEAD, torch.inf))
    return cut | _at_edge(points[segment_argmin(under_top, tree, count)], interior)


def _at_edge(xy: Tensor, interior: Raster | None) -> Tensor:
    if interior is None:
        return xy.new_zeros(len(xy), dtype=torch.bool)
    return interior.values.view(-1)[interior.index(xy)] == 0
