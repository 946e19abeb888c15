"""`dbh=ellipse`: the trunk diameter of Itakura et al."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from forestseg.errors import UserError, require_positive, warn
from forestseg.measure.no_stems import NoStems
from forestseg.ops.graphs.components import euclidean_clusters
from forestseg.ops.segment import segment_argmax, segment_count, segment_max, segment_mean, segment_min
from forestseg.ops.shapes.fits import Ellipses, fit_ellipses
from forestseg.ops.spatial.voxels import voxel_downsample
from forestseg.scene import Stems, Trees

_FINE_VOXEL = 0.005  # merges repeated points and fixes their order, far below the clustering distance
_SECTORS = 24
_HALF_QUALITY_SCATTER = 0.01  # points this far from a whole ellipse give the quality 0.5


@dataclass(frozen=True)
class EllipseDiameter:
    """Fit an ellipse to the largest cluster of a slab of the trunk, seen from above; take its minor axis.

    Attributes:
        bottom, top: heights of the slab.
        distance: points this close are one cluster.
        min_points: a smaller cluster is not measured.
        min_arc: nor is one that covers a smaller share of its ellipse's outline.
    """

    bottom: float = 0.8
    top: float = 1.6
    distance: float = 0.03
    min_points: int = 20
    min_arc: float = 0.25

    def __post_init__(self) -> None:
        require_positive("dbh", **vars(self))
        if self.bottom >= self.top or self.min_arc > 1:
            raise UserError("dbh.bottom must be less than dbh.top, and dbh.min_arc at most 1.")

    def __call__(self, trees: Trees) -> Stems:
        count = trees.count
        points, tree = self._largest_clusters(trees)
        ellipses = fit_ellipses(points[:, :2], tree, count)
        arc, scatter = _agreement(points[:, :2], tree, ellipses)
        missing = ~(
            (segment_count(tree, count) >= self.min_points) & (arc >= self.min_arc) & (ellipses.minor > 0)
        )
        # A patch of bark that does not run through the slab is a fragment of a trunk, and fits anything.
        span = segment_max(points[:, 2], tree, count) - segment_min(points[:, 2], tree, count)
        missing |= span < (self.top - self.bottom) / 2
        if count and trees.spacing > self.distance / 2:
            warn(
                f"The points are {100 * trees.spacing:.1f} cm apart, so clusters at dbh.distance="
                f"{self.distance:g} may hold only part of a trunk. Raise it to three times the spacing."
            )
        dbh = (2 * ellipses.minor).masked_fill(missing, torch.nan)
        centre = torch.cat([ellipses.centre, segment_mean(points[:, 2:], tree, count)], 1)
        centre = centre.masked_fill(missing[:, None], torch.nan)
        stems = NoStems()(trees)
        xy = torch.where(missing[:, None], stems.foot[:, :2], centre[:, :2])
        foot = torch.cat([xy, trees.terrain.sample(xy)[:, None]], 1)
        rows = (~missing).nonzero()[:, 0]
        sections = {
            "tree_id": rows + 1,
            "height_m": (centre - foot)[rows, 2],
            **dict(zip("xyz", centre[rows].unbind(1), strict=True)),
            "diameter_cm": 100 * dbh[rows],
        }
        quality = (arc / (1 + scatter / _HALF_QUALITY_SCATTER)).masked_fill(missing, torch.nan)
        return replace(stems, foot=foot, dbh=dbh, quality=quality, centre=centre, sections=sections)

    def _largest_clusters(self, trees: Trees) -> tuple[Tensor, Tensor]:
        """The points of each tree's largest cluster in the slab, and their trees."""
        slab = ((trees.height >= self.bottom) & (trees.height <= self.top)).nonzero()[:, 0]
        points, voxels = voxel_downsample(trees.cloud.xyz[slab], _FINE_VOXEL, trees.batch[slab])
        if not len(points):
            return points, voxels.batch
        cluster = euclidean_clusters(points, self.distance, voxels.batch)
        largest = segment_argmax(segment_count(cluster, len(points))[cluster], voxels.batch, trees.count)
        keep = (cluster == cluster[largest[voxels.batch]]).nonzero()[:, 0]
        return points[keep], voxels.batch[keep]


def _agreement(xy: Tensor, tree: Tensor, ellipses: Ellipses) -> tuple[Tensor, Tensor]:
    """(T,) share of each ellipse's outline that has points, and their RMS distance from it."""
    count = len(ellipses.minor)
    x, y = (xy - ellipses.centre[tree]).unbind(1)
    cos, sin = ellipses.angle.cos()[tree], ellipses.angle.sin()[tree]
    u, v = (x * cos + y * sin) / ellipses.major[tree], (y * cos - x * sin) / ellipses.minor[tree]
    sector = (torch.atan2(v, u).nan_to_num_(0.0) * (_SECTORS / math.tau)).floor_().long() % _SECTORS
    seen = segment_max(torch.ones_like(u), tree * _SECTORS + sector, count * _SECTORS, empty=0)
    off = torch.hypot(x, y) * (1 - 1 / torch.hypot(u, v))
    return seen.view(count, _SECTORS).mean(1), segment_mean(off.square(), tree, count).sqrt()
