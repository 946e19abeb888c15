"""`ground=smrf`: the simple morphological filter.

Pingel, Clarke and McBride, "An improved simple morphological filter for the terrain classification of
airborne LIDAR data".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.errors import UserError, require_positive, warn
from forestseg.ground.absent import NoGround
from forestseg.ground.surface import Lows, lowest_points, on_sheet, plane_height, stretch, trend_plane
from forestseg.ops.grids import filters
from forestseg.ops.grids.raster import Raster
from forestseg.ops.segment import segment_quantile, segment_sum
from forestseg.ops.spatial.neighbours import knn
from forestseg.ops.spatial.voxels import voxel_downsample
from forestseg.scene import Ground

# A pit is a lowest point with fewer than this many of its nearest cells on a level with it or lower.
_PIT_SUPPORT, _PIT_NEIGHBOURS = 3, 32
# The refined threshold is this many standard deviations of the ground about the terrain ...
_THRESHOLD_SIGMAS = 3.5
_MIN_THRESHOLD = 0.04  # ... and at least the relief that a grid cannot follow.
_SCATTER_POINTS = 6  # the terrain follows the points of a sparser cell too closely to show their scatter
_OVERHANG = 3.0  # metres above a 45° slope from the nearest smooth ground
_REFINE_VOXEL = 0.04  # evens out density, so that a stem's foot does not outvote the ground around it


@dataclass(frozen=True)
class Smrf:
    """Open the surface of lowest points with ever larger disks; what sinks too fast is not ground.

    Attributes:
        cell: edge of the grid's cells.
        window: radius of the largest disk; it must exceed half the width of any patch with no ground.
        slope: a cell is an object if one opening lowers it by more than this times the disk's radius.
        threshold: points this close to the terrain are ground ...
        scaler: ... plus this times the terrain's slope.
        pit_depth: lowest points this far under nearly all those around are strays. None keeps them.
        refine: move the terrain from the underside of the ground points to their middle, and narrow
            `threshold` to their measured scatter.
        min_cover: the cloud has no ground if a smaller share of its cells lies on a smooth surface.
    """

    cell: float = 0.5
    window: float = 8.0
    slope: float = 0.2
    threshold: float = 0.25
    scaler: float = 0.0
    pit_depth: float | None = 0.4
    refine: bool = True
    min_cover: float = 0.1

    def __post_init__(self) -> None:
        require_positive("ground", cell=self.cell, window=self.window, slope=self.slope)
        require_positive("ground", threshold=self.threshold, pit_depth=self.pit_depth)
        if self.scaler < 0 or not 0 <= self.min_cover <= 1:
            raise UserError("ground.scaler must be 0 or more, and ground.min_cover from 0 to 1.")

    def __call__(self, cloud: PointCloud) -> Ground:
        xyz = cloud.xyz
        lows = lowest_points(xyz, self.cell)
        sheet = on_sheet(lows.xyz)
        if not len(xyz) or not self._has_ground(lows, sheet):
            warn(
                "The cloud has no ground, so heights count from the lowest point of each stem. "
                "If it does have ground, set ground.min_cover=0."
            )
            return NoGround(self.cell)(cloud)
        plane = trend_plane(lows.xyz, sheet)
        relief = lows.xyz[:, 2] - plane_height(plane, lows.xyz)
        keep = ~self._pits(lows, relief)
        keep &= ~self._objects(filters.inpaint(lows.image(relief, keep))).view(-1)[lows.cell]
        keep &= ~_overhangs(lows, relief, keep & sheet)
        terrain, threshold = stretch(lows, keep, plane), xyz.new_tensor(self.threshold)
        if self.refine:
            terrain, threshold = self._refined(xyz, terrain)
        if self.scaler:
            threshold = threshold + self.scaler * terrain.with_values(
                filters.slope(terrain.values, self.cell)
            ).sample(xyz)
        height = xyz[:, 2] - terrain.sample(xyz)
        depth = threshold.clamp(min=self.threshold)
        return Ground((height <= threshold) & (height >= -depth), terrain, below=height < -depth)

    def _has_ground(self, lows: Lows, sheet: Tensor) -> bool:
        """Ground that is rough or sparse at one cell size shows as a sheet at a larger one."""
        for factor in (1, 2, 4):
            if factor > 1:
                sheet = on_sheet(lowest_points(lows.xyz, factor * self.cell).xyz)
            if int(sheet.sum()) >= self.min_cover * len(sheet):
                return True
        return False

    def _pits(self, lows: Lows, relief: Tensor) -> Tensor:
        if self.pit_depth is None or len(relief) <= _PIT_NEIGHBOURS:
            return torch.zeros_like(relief, dtype=torch.bool)
        near = knn(lows.xyz * relief.new_tensor([1, 1, 0]), _PIT_NEIGHBOURS + 1)
        rise = relief[near.index[:, 1:]] - relief[:, None]
        slack = self.pit_depth + self.slope * near.distance[:, 1:]
        # A rare return from under a closed canopy is a pit too, but in a rough surface, and must stay.
        ordered = rise.sort(1).values
        smooth = ordered[:, _PIT_NEIGHBOURS // 2] - ordered[:, _PIT_SUPPORT] < slack[:, _PIT_SUPPORT]
        return smooth & ((rise < slack).sum(1) < _PIT_SUPPORT)

    def _objects(self, surface: Tensor) -> Tensor:
        objects = torch.zeros_like(surface, dtype=torch.bool)
        for radius in range(1, max(round(self.window / self.cell), 1) + 1):
            opened = filters.opening(surface, radius)
            objects |= surface - opened > self.slope * radius * self.cell
            surface = opened
        return objects

    def _refined(self, xyz: Tensor, terrain: Raster) -> tuple[Raster, Tensor]:
        near = xyz[(xyz[:, 2] - terrain.sample(xyz)).abs_() < self.threshold + self.cell]
        near, _ = voxel_downsample(near, _REFINE_VOXEL)
        cell, count = terrain.index(near), terrain.values.numel()
        band, height = xyz.new_tensor(self.threshold), near[:, 2] - terrain.sample(near)
        for first in (True, False, False, False):
            # The first round drops a coarse band from the underside; the later ones centre a narrow one.
            inside = (height < band) & (height > (-self.cell - band if first else -band))
            lift = segment_quantile(
                height, cell.masked_fill(~inside, count), count + 1, 0.2 if first else 0.5
            )
            lift = lift[:count].view_as(terrain.values)
            terrain = terrain.with_values(terrain.values + filters.inpaint(lift).nan_to_num(0.0))
            height = near[:, 2] - terrain.sample(near)
            if not first:
                few = segment_sum(inside.long(), cell, count)[cell] < _SCATTER_POINTS
                # Only the underside is free of litter and low plants, so it gives the scatter.
                under = (-height).masked_fill((height > 0) | (height < -self.threshold) | few, torch.nan)
                sigma = under.nanmedian().nan_to_num(self.threshold) / 0.6745
                band = (_THRESHOLD_SIGMAS * sigma).clamp(
                    min=min(_MIN_THRESHOLD, self.threshold), max=self.threshold
                )
            else:
                band = band / 2
        return terrain, band


def _overhangs(lows: Lows, relief: Tensor, sure: Tensor) -> Tensor:
    """(L,) bool: the lowest points that hang far above the nearest of those that are `sure` to be ground.

    Where a crown juts out beyond the scanned ground, inpainting widens it into a plateau that no disk opens.
    """
    rows = sure.nonzero()[:, 0]
    if not len(rows):
        return torch.zeros_like(sure)
    near = knn(lows.xyz[rows, :2], 1, lows.xyz[:, :2].contiguous())
    return relief - relief[rows[near.index[:, 0]]] > _OVERHANG + near.distance[:, 0]
