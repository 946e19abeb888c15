"""The algorithm: from a point cloud to measured trees. It is the same in one piece and in tiles."""

from collections.abc import Sequence
from contextlib import nullcontext

from forestseg.cloud import PointCloud
from forestseg.cylinders import stage as cylinders
from forestseg.ground import stage as ground
from forestseg.kinds import stage as kinds
from forestseg.leafwood import stage as leafwood
from forestseg.measure import stage as measure
from forestseg.measure.branches import stage as branches
from forestseg.measure.inventory import crown_outlines
from forestseg.measure.inventory import stage as inventory
from forestseg.noise import stage as noise
from forestseg.scene import GROUND as GROUND
from forestseg.scene import LOG
from forestseg.scene import NOISE as NOISE
from forestseg.scene import TREE as TREE
from forestseg.segmentation import given
from forestseg.segmentation import stage as segmentation
from forestseg.stages import Reach, Stage, Stages, Step
from forestseg.stages.analysis import Analysis, run_in_one_piece
from forestseg.stand import stage as stand
from forestseg.stand.rays import measuring, tracing

FIND_GROUND = (
    Stage("noise", Reach.POINT, noise.mark_noise),
    Stage("ground", Reach.POINT, ground.find_ground),
)
FIND_TREES = (
    Stage("kinds", Reach.POINT, kinds.find_kinds, needs=["kinds"]),
    Stage("canopy", Reach.POINT, measure.map_canopy),
    Stage("leafwood", Reach.POINT, leafwood.label_plot, needs=["leafwood"]),
    Stage("segmentation", Reach.POINT, segmentation.find_trees, finds_trees=True),
)
PIPELINE = (
    *FIND_GROUND,
    Stage("beams", Reach.POINT, tracing.sample_beams, needs=["leafwood", "stand"]),
    *FIND_TREES,
    Stage("overlap", Reach.COLUMN, segmentation.mark_shared_space),
    # Each tree: its stem, its crown and its wood.
    Stage("overlap", Reach.TREE, segmentation.doubt_crowns),
    Stage("numbers", Reach.TREE, given.keep_given_numbers),
    Stage("dbh", Reach.TREE, measure.measure_stems),
    Stage("crowns", Reach.TREE, measure.outline_crowns),
    Stage("outlines", Reach.TREE, crown_outlines.trace_crowns),
    Stage("volume", Reach.TREE, measure.measure_volume, needs=["volume"]),
    Stage("leafwood", Reach.TREE, leafwood.label_trees, needs=["leafwood"]),
    Stage("cylinders", Reach.TREE, cylinders.model_wood, needs=["leafwood", "cylinders"]),
    Stage("branches", Reach.TREE, branches.find_branches, needs=["leafwood", "branches"]),
    # The leaves of the stand: from the beams if the scanners' positions are known, and its voxel model.
    Stage("beams", Reach.STAND, tracing.plan_beams, needs=["leafwood", "stand"]),
    Stage("beams", Reach.COLUMN, tracing.trace_returns, needs=["leafwood", "stand"]),
    Stage("beams", Reach.STAND, measuring.measure_leaves, needs=["leafwood", "stand"]),
    Stage("stand", Reach.COLUMN, stand.model_stand, needs=["leafwood", "stand"]),
    # The inventory.
    Stage("logs", Reach.STAND, kinds.measure_logs, needs=["kinds"], selects=("kind", LOG)),
    Stage("stools", Reach.STAND, segmentation.join_stools),
    Stage("leaves", Reach.STAND, stand.sum_up_leaves, needs=["leafwood", "stand"]),
    Stage("biomass", Reach.STAND, cylinders.weigh_wood),
    Stage("plot", Reach.STAND, inventory.take_inventory),
    Stage("checks", Reach.STAND, segmentation.explain_no_trees),
    Stage("checks", Reach.STAND, leafwood.doubt_bare_trees, needs=["leafwood"]),
)


def analyse(
    cloud: PointCloud,
    stages: Stages,
    spacing: float | None = None,
    step: Step = nullcontext,
    pipeline: Sequence[Stage] = PIPELINE,
) -> Analysis:
    """Run the stages on a cloud that fits in memory. `spacing` is measured from the cloud unless given."""
    return run_in_one_piece(cloud, pipeline, stages, spacing, step)
