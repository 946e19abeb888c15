"""From a point cloud to measured trees, one call a stage."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.errors import UserError, warn
from forestseg.ground.sparse import is_sparse_and_wide, suited_to
from forestseg.measure.canopy import map_surfaces, stand_figures
from forestseg.measure.crown import measure_crowns
from forestseg.measure.table import tree_table
from forestseg.noise import far_points
from forestseg.ops.raster import Raster
from forestseg.ops.segment import segment_mean
from forestseg.ops.spacing import point_spacing
from forestseg.scene import Plot, Table, Trees
from forestseg.stages import Stages

OTHER_VEGETATION, GROUND, TREE, NOISE = 3, 2, 5, 7
# These two only choose the wording of a warning.
_FEW_POINTS, _LOW_VEGETATION = 100, 1.5
_BARE_WOOD = 0.8  # a tree with a greater share of wood shows next to no leaves ...
_BARE_TREES = 0.25  # ... and a greater share of such trees brings a warning
OTHER_PRESETS = "Low trees need preset=orchard, and a cloud from the air preset=airborne."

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
    plot, kept, points = prepare(cloud, stages, spacing, step)
    with step("segmentation"):
        sparse = is_sparse_and_wide(plot.cloud.xyz, plot.spacing)
        trees, member = gather_trees(plot, torch.full_like(kept, -1) if sparse else stages.segmentation(plot))
        if not trees.count:
            warn(_why_no_trees(plot, sparse))
    with step("canopy"):
        surfaces = map_surfaces(plot)
    of_plot = classify_plot(plot, stages, step)
    tables, of_trees = measure_trees(
        trees, surfaces.interior, stages, step, None if of_plot is None else of_plot[member]
    )

    rows, count = kept.index_select(0, member), trees.count
    points["classification"].index_fill_(0, rows, TREE)
    points["tree_id"] = spread(trees.batch.int() + 1, rows, len(cloud))
    points |= {name: spread(values, rows, len(cloud)) for name, values in of_trees.items()}
    del trees, member, rows, of_trees  # The stand model needs their memory.
    if of_plot is not None:
        points["wood_probability"] = spread(of_plot, kept, len(cloud))
    rasters = {"terrain": surfaces.terrain, "canopy": surfaces.canopy}
    figures = stand_figures(tables["trees"], surfaces.canopy)
    if stages.leafwood is not None:
        wood = is_wood(points["wood_probability"])
        points["wood"] = wood.to(torch.uint8)
        if stages.stand is not None and not sparse:
            with step("stand"):
                stand = stages.stand(plot, wood[kept], points["tree_id"][kept].long() - 1, count)
            tables["trees"]["leaf_area_m2"] = stand.leaf_area
            tables, rasters, figures = tables | stand.tables, rasters | stand.rasters, figures | stand.figures
    return Analysis(points, tables, rasters, figures, plot.ground.found, plot.spacing)


def analyse_ground(
    cloud: PointCloud, stages: Stages, spacing: float | None = None, step: Step = nullcontext
) -> Analysis:
    """Run noise, ground and height alone: gives `classification`, `height_above_ground` and `terrain`."""
    plot, _, points = prepare(cloud, stages, spacing, step)
    return Analysis(points, {}, {"terrain": map_surfaces(plot).terrain}, {}, plot.ground.found, plot.spacing)


def prepare(
    cloud: PointCloud, stages: Stages, spacing: float | None, step: Step
) -> tuple[Plot, Tensor, dict[str, Tensor]]:
    """The plot, the rows of the cloud that it holds, and every point's class and height."""
    if not len(cloud):
        raise UserError("The cloud has no points.")
    with step("noise"):
        spacing = point_spacing(cloud.xyz) if spacing is None else spacing
        noise = torch.zeros_like(cloud.xyz[:, 0], dtype=torch.bool)
        find_noise = far_points if stages.noise is None else stages.noise
        # A handful of points would all be strays, which leaves nothing for them to be strays from.
        if not bool((strays := find_noise(cloud, spacing)).all()):
            noise |= strays
        kept = _rows_of(~noise)
        inliers = cloud.select(kept)
    with step("ground"):
        ground = suited_to(stages.ground, inliers.xyz, spacing)(inliers)
        if ground.below is not None and bool(ground.below.any()):
            noise[kept[ground.below]] = True
            above = _rows_of(~ground.below)
            kept = kept.index_select(0, above)
            ground = replace(ground, mask=ground.mask.index_select(0, above), below=None)
            inliers = cloud.select(kept)
        plot = Plot(inliers, ground, stages.height(inliers, ground), spacing)
        dropped = _rows_of(noise)
        height = spread(plot.height, kept, len(cloud))
        height[dropped] = cloud.xyz[dropped, 2] - ground.terrain.sample(cloud.xyz[dropped])
        classes = torch.full_like(ground.mask, OTHER_VEGETATION, dtype=torch.uint8)
        classes = spread(classes.masked_fill_(ground.mask, GROUND), kept, len(cloud))
    return (
        plot,
        kept,
        {"classification": classes.index_fill_(0, dropped, NOISE), "height_above_ground": height},
    )


def gather_trees(plot: Plot, label: Tensor) -> tuple[Trees, Tensor]:
    """The trees, numbered without gaps in the order of their labels, and their rows of the plot."""
    if label.shape != (len(plot.cloud),):
        raise UserError(f"The segmentation gave {tuple(label.shape)} labels for {len(plot.cloud)} points.")
    member = _rows_of((label >= 0) & ~plot.ground.mask)
    label = label.index_select(0, member).long()
    if len(label) and (most := int(label.max())) < len(label):  # small labels are renumbered without a sort
        used = label.new_zeros(most + 1).index_fill_(0, label, 1)
        batch, count = (used.cumsum(0) - 1).index_select(0, label), int(used.sum())
    else:
        ids, batch = label.unique(return_inverse=True)
        count = len(ids)
    cloud, height = plot.cloud.select(member), plot.height.index_select(0, member)
    return Trees(cloud, batch, count, height, plot.ground.terrain, plot.spacing), member


def classify_plot(plot: Plot, stages: Stages, step: Step) -> Tensor | None:
    """(N,) probability of wood, from a classifier that wants the whole plot rather than its trees."""
    if stages.leafwood is None or not getattr(stages.leafwood, "whole_plot", False):
        return None
    with step("leafwood"):
        batch = torch.zeros_like(plot.height, dtype=torch.int64)
        return stages.leafwood(plot.cloud, batch).masked_fill(plot.ground.mask, 0)


def measure_trees(
    trees: Trees, interior: Raster, stages: Stages, step: Step, probability: Tensor | None = None
) -> tuple[dict[str, Table], dict[str, Tensor]]:
    """Run the stages that need only whole trees.

    Args:
        interior: 1 away from the edge of the scanned area, else 0.
        probability: (M,) of wood, if `classify_plot` gave it.

    Returns:
        The tables `trees` (without leaf area), `stems` and `branches`, and the (M,) fields `wood_probability`
        and `branch_id`; each only if its stage is there.
    """
    with step("dbh"):
        stems = stages.dbh(trees)
    with step("crowns"):
        crowns = measure_crowns(trees, stems, interior)
    tables, points = {"stems": stems.sections}, {}
    volume = branches = None
    if stages.volume is not None:
        with step("volume"):
            volume = stages.volume(trees)
    if stages.leafwood is not None:
        if probability is None:
            with step("leafwood"):
                probability = stages.leafwood(trees.cloud, trees.batch)
        points["wood_probability"] = probability
        _warn_of_bare_trees(trees, is_wood(probability))
        if stages.branches is not None:
            with step("branches"):
                branches = stages.branches(trees, is_wood(probability), stems)
            tables["branches"], points["branch_id"] = branches.table, branches.branch_id.int()
    return {"trees": tree_table(trees, stems, crowns, volume, None, branches), **tables}, points


def is_wood(probability: Any) -> Any:
    """The label for each probability of wood, in a tensor or an array."""
    return probability > 0.5


def spread(values: Tensor, rows: Tensor, count: int) -> Tensor:
    """(count,) zeros, with `values` in the given rows."""
    return values.new_zeros(count).index_copy_(0, rows, values)


def _rows_of(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]


def _warn_of_bare_trees(trees: Trees, wood: Tensor) -> None:
    bare = segment_mean(wood.float(), trees.batch, trees.count) > _BARE_WOOD
    if int(bare.sum()) > _BARE_TREES * trees.count:
        warn(
            "Many of the trees show next to no leaves. If they are in leaf, their crowns are too sparsely "
            "scanned, and their leaf area and the LAI are far too low."
        )


def _why_no_trees(plot: Plot, sparse: bool) -> str:
    if sparse:
        return f"No trees were found: the points are {plot.spacing:.0f} m apart, too far to show one."
    tallest = float(plot.height.max())
    if len(plot.cloud) < _FEW_POINTS:
        return f"No trees were found: the cloud has only {len(plot.cloud)} point(s)."
    if tallest < _LOW_VEGETATION:
        return f"No trees were found: nothing stands more than {tallest:.1f} m above the ground."
    return (
        f"No trees were found: the vegetation reaches {tallest:.1f} m, but the segmentation marked none of "
        f"it as a tree. {OTHER_PRESETS}"
    )
