"""From a point cloud to measured trees, one call a stage."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.ops.raster import Raster
from forestseg.scene import Table
from forestseg.stages import Stages

OTHER_VEGETATION, GROUND, TREE, NOISE = 3, 2, 5, 7

Step = Callable[[str], AbstractContextManager[object]]
"""Wraps each stage, given its name: for progress, timing or counting."""


@dataclass(frozen=True)
class Analysis:
    """Everything found in a cloud, as tensors on its device and about its origin.

    Attributes:
        points: (N,) for each input point: `classification`, `height_above_ground`, `tree_id` and, with a
            leaf/wood stage, `wood`, `wood_probability` and `branch_id`.
        tables: `trees` and `stems` and, with a leaf/wood stage, `branches`, `voxels`, `stem_positions` and
            `leaf_profile`.
        rasters: `terrain` (z from the origin), `canopy` (height) and, with a leaf/wood stage, `lai` and
            `open_space`. NaN outside the scanned area.
        figures: the stand's figures; NaN for one that cannot be measured.
        ground_found: whether the cloud has ground.
        spacing: the typical distance from a point to the nearest other one.
    """

    points: dict[str, Tensor]
    tables: dict[str, Table]
    rasters: dict[str, Raster]
    figures: dict[str, float]
    ground_found: bool
    spacing: float


def analyse(
    cloud: PointCloud, stages: Stages, spacing: float | None = None, step: Step = nullcontext
) -> Analysis:
    """Run every stage. `spacing` is measured from the cloud unless given."""
    raise NotImplementedError


def analyse_ground(
    cloud: PointCloud, stages: Stages, spacing: float | None = None, step: Step = nullcontext
) -> Analysis:
    """Run noise, ground and height alone: gives `classification`, `height_above_ground` and `terrain`."""
    raise NotImplementedError
