"""Split lying deadwood into logs, and measure each."""

import math

import torch
from torch import Tensor

from forestseg.ops.graphs.components import connected_components
from forestseg.ops.segment import (
    pick,
    segment_count,
    segment_max,
    segment_mean,
    segment_min,
    segment_quantile,
)
from forestseg.ops.shapes.pca import local_pca, segment_pca
from forestseg.ops.spatial.neighbours import knn
from forestseg.ops.spatial.voxels import voxel_downsample, voxelize_cells
from forestseg.scene import Table

_SURFACE, _VOXEL = 0.03, 0.2  # diameters are read at the first scale, and directions at the second
_NEIGHBOURS = 14
_GAP = 1.0  # a log is followed across a shadow this long ...
_SIDESTEP = 0.15  # ... if it goes on within this of its line ...
_PARALLEL = 0.94  # ... and the cosine of its bend is above this
_REACH = 0.6  # what shows no direction, such as a crossing, joins the nearest log within this distance
_MIN_LENGTH = 1.0
_SECTION = 0.5


def find_logs(xyz: Tensor) -> tuple[Tensor, Table]:
    """The (N,) int64 `log_id` of (N, 3) points of deadwood, 0 for scraps, and the table of logs."""
    surface, fine = voxel_downsample(xyz, _SURFACE)
    nodes, voxels = voxel_downsample(surface, _VOXEL)
    log, count = _straight_runs(nodes)
    log = log[voxels.inverse]
    return log[fine.inverse] + 1, _measure(surface[log >= 0], log[log >= 0], count)


def _straight_runs(nodes: Tensor) -> tuple[Tensor, int]:
    """(V,) log of each node or -1, and the number of logs."""
    near = knn(nodes, _NEIGHBOURS, max_distance=_GAP).index
    axis = local_pca(nodes, near).vectors[:, 0]
    step = nodes[near] - nodes[:, None]
    aside = torch.linalg.cross(step, axis[:, None].expand_as(step)).norm(dim=2)
    alike = (near >= 0) & ((axis[near] * axis[:, None]).sum(2).abs() > _PARALLEL)
    source, slot = (alike & (aside < _SIDESTEP + 0.5 * _VOXEL)).nonzero().unbind(1)
    run = connected_components(source, near[source, slot], len(nodes))
    start, end, _ = _extent(nodes, run, len(nodes))
    long = (end - start).norm(dim=1) >= _MIN_LENGTH
    kept = long[run].nonzero()[:, 0]
    nearest = knn(nodes[kept], 1, nodes, max_distance=_REACH).index[:, 0]
    return pick((long.cumsum(0) - 1)[run[kept]], nearest), int(long.sum())


def _extent(xyz: Tensor, log: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The two (count, 3) ends of each group's axis, and how far along it each of the (N, 3) points lies."""
    shape = segment_pca(xyz, log, count)
    axis = shape.vectors[:, 0]
    along = ((xyz - shape.mean[log]) * axis[log]).sum(1)
    low, high = segment_min(along, log, count, empty=0), segment_max(along, log, count, empty=0)
    return shape.mean + low[:, None] * axis, shape.mean + high[:, None] * axis, along - low[log]


def _measure(xyz: Tensor, log: Tensor, count: int) -> Table:
    start, end, along = _extent(xyz, log, count)
    axis = end - start
    across = torch.nn.functional.normalize(torch.stack([-axis[:, 1], axis[:, 0]], 1), dim=1)
    offset = ((xyz - start[log])[:, :2] * across[log]).sum(1)
    sections = voxelize_cells((along / _SECTION).long()[:, None].expand(-1, 3), batch=log)
    offset = offset - sections.mean(offset)[sections.inverse]
    # Seen from above or from all round, points on a circle spread sideways by its radius over √2.
    width = (8 * segment_mean(offset.square(), sections.inverse, len(sections))).sqrt()
    seen = segment_count(sections.inverse, len(sections)) >= 5
    diameter, length = segment_quantile(width[seen], sections.batch[seen], count, 0.5), axis.norm(dim=1)
    return {
        "log_id": torch.arange(1, count + 1, device=xyz.device),
        **dict(zip(("x0", "y0", "z0", "x1", "y1", "z1"), torch.cat([start, end], 1).unbind(1), strict=True)),
        "length_m": length,
        "diameter_cm": 100 * diameter,
        "volume_m3": math.pi / 4 * diameter.square() * length,
    }
