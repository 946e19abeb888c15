"""Split lying deadwood into logs, and measure each."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from forestseg.ops.graphs.components import connected_components
from forestseg.ops.segment import (
    expand_runs,
    pick,
    segment_count,
    segment_max,
    segment_min,
    segment_quantile,
)
from forestseg.ops.shapes.pca import local_pca, segment_pca
from forestseg.ops.shapes.rings import search_circles, settle_rings
from forestseg.ops.spatial.neighbours import knn
from forestseg.ops.spatial.voxels import voxel_downsample, voxelize_cells
from forestseg.scene import Table

_SURFACE, _VOXEL = 0.03, 0.2  # diameters are read at the first scale, and directions at the second ...
_NEIGHBOURS, _AROUND = 96, (0.6, 1.0, 1.6)  # ... within whichever of these distances shows a line best
_SLENDER = 0.3  # the most variance across a line, for each along it
_SQUASH = 0.4  # of heights, so that a stout log is a line too
_PARALLEL = 0.95  # parts of one log bend by less than this cosine ...
_SIDESTEP = 0.3  # ... lie within this of each other's line ...
_GAP = 3.5  # ... and may have a shadow or a crossing this long between them
_REACH = 0.5  # what shows no direction joins the nearest log within this distance
_MIN_LENGTH = 1.0
_SECTION, _SECTION_POINTS = 0.5, 5
_THINNEST, _WIDEST = 0.03, 0.8  # radii of a section's ring: in metres, and in widths of the section
_NOISE = 0.015  # of a ring, with the smear of a crooked log
_RING_POINTS, _RING_ARC, _RING_INSIDE = 12, 0.3, 0.15
_SOUND_SECTIONS = 2
_SURE_LENGTH = 4.0  # a shorter run with no rings may be a heap of twigs, and gets no diameter


def find_logs(xyz: Tensor) -> tuple[Tensor, Table]:
    """The (N,) int64 `log_id` of (N, 3) points of deadwood, 0 for scraps, and the table of logs."""
    surface, fine = voxel_downsample(xyz, _SURFACE)
    nodes, voxels = voxel_downsample(surface * surface.new_tensor([1, 1, _SQUASH]), _VOXEL)
    log, count = _straight_runs(nodes)
    log = log[voxels.inverse]
    return log[fine.inverse] + 1, _measure(surface[log >= 0], log[log >= 0], count)


def _straight_runs(flat: Tensor) -> tuple[Tensor, int]:
    """(V,) log of each node or -1, and the number of logs."""
    near = knn(flat, _NEIGHBOURS, max_distance=_AROUND[-1])
    shapes = [local_pca(flat, near.index.masked_fill(near.distance > reach, -1)) for reach in _AROUND]
    values, vectors, mean = (torch.stack(part) for part in zip(*shapes, strict=True))
    width, scale = (values[..., 1] / values[..., 0]).nan_to_num(1.0).min(0)
    slender = (width < _SLENDER).nonzero()[:, 0]
    core, own_scale = flat[slender], (scale[slender], slender)
    run = _in_line(mean[own_scale], vectors[own_scale][:, 0], 2 * _VOXEL)

    # The runs' own axes are steadier than any node's, so they can be followed across gaps.
    start, end, _ = _extent(core, run, len(core))
    long = ((end - start).norm(dim=1) >= _MIN_LENGTH / 2).nonzero()[:, 0]
    ends, axis = torch.cat([start[long], end[long]]), functional.normalize(end - start, dim=1)[long]
    joined = _in_line(ends, axis.repeat(2, 1), _GAP)
    log = connected_components(joined[: len(long)], joined[len(long) :], len(ends))[joined[: len(long)]]
    log = torch.full_like(run, -1).index_copy_(0, long, log)[run]
    core, log = core[log >= 0], log[log >= 0]

    start, end, _ = _extent(core, log, len(ends))
    length = (end - start).norm(dim=1)
    kept = length >= _MIN_LENGTH
    own, step = expand_runs(torch.zeros_like(kept, dtype=torch.int64), (length / _VOXEL).long() * kept)
    marks = torch.lerp(start[own], end[own], (step * _VOXEL / length[own])[:, None])
    marks, own = torch.cat([marks, core[kept[log]]]), torch.cat([own, log[kept[log]]])
    nearest = knn(marks, 1, flat, max_distance=_REACH).index[:, 0]
    return pick((kept.cumsum(0) - 1)[own], nearest), int(kept.sum())


def _in_line(xyz: Tensor, axis: Tensor, reach: float) -> Tensor:
    """(V,) group of each of the (V, 3) places: those whose (V, 3) axes run on into one another."""
    near = knn(xyz, 12, max_distance=reach).index
    step = xyz[near] - xyz[:, None]
    aside = torch.linalg.cross(step, axis[:, None].expand_as(step)).norm(dim=2)
    alike = (near >= 0) & ((axis[near] * axis[:, None]).sum(2).abs() > _PARALLEL)
    source, slot = (alike & (aside < _SIDESTEP)).nonzero().unbind(1)
    return connected_components(source, near[source, slot], len(xyz))


def _extent(xyz: Tensor, log: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The two (count, 3) ends of each group's axis, and how far along it each of the (N, 3) points lies."""
    shape = segment_pca(xyz, log, count)
    axis = shape.vectors[:, 0]
    along = ((xyz - shape.mean[log]) * axis[log]).sum(1)
    low, high = segment_min(along, log, count, empty=0), segment_max(along, log, count, empty=0)
    return shape.mean + low[:, None] * axis, shape.mean + high[:, None] * axis, along - low[log]


def _measure(xyz: Tensor, log: Tensor, count: int) -> Table:
    start, end, along = _extent(xyz, log, count)
    axis = functional.normalize(end - start, dim=1)
    across = functional.normalize(
        torch.stack([-axis[:, 1], axis[:, 0], torch.zeros_like(axis[:, 0])], 1), dim=1
    )
    xy = torch.stack([((xyz - start[log]) * way[log]).sum(1) for way in (across, axis.cross(across, 1))], 1)
    sections = voxelize_cells((along / _SECTION).long()[:, None].expand(-1, 3), batch=log)
    section, owner = sections.inverse, sections.batch
    left, right = (segment_quantile(xy[:, 0], section, len(sections), share) for share in (0.05, 0.95))
    width, seen = right - left, sections.counts >= _SECTION_POINTS  # a scan from above sees both flanks

    # Twigs and litter widen a section, but are on no ring.
    least, most = torch.full_like(width, _THINNEST), (_WIDEST * width).clamp(min=2 * _THINNEST)
    circles = search_circles(xy, torch.ones_like(along), section, least, most, _NOISE, 32, 64)
    rings = settle_rings(xy, section, circles, _NOISE, 2)
    sound = (rings.support >= _RING_POINTS) & (rings.support > sections.counts / 2) & (rings.radius < most)
    sound &= (rings.arc >= _RING_ARC) & (rings.inside < _RING_INSIDE) & (rings.scatter < 0.25 * rings.radius)
    round_ = segment_count(owner[sound], count) >= _SOUND_SECTIONS
    by_rings, by_width = (
        segment_quantile(values[used], owner[used], count, 0.5)
        for values, used in ((2 * rings.radius, sound), (width, seen))
    )
    length = (end - start).norm(dim=1)
    seen_length = _SECTION * segment_count(owner, count)  # no wood is assumed in a gap
    diameter = torch.where(round_, by_rings, by_width.masked_fill(seen_length <= _SURE_LENGTH, torch.nan))
    return {
        "log_id": torch.arange(1, count + 1, device=xyz.device),
        **dict(zip(("x0", "y0", "z0", "x1", "y1", "z1"), torch.cat([start, end], 1).unbind(1), strict=True)),
        "length_m": length,
        "diameter_cm": 100 * diameter,
        "volume_m3": math.pi / 4 * diameter.square() * length.minimum(seen_length),
    }
