"""Leaf and wood for every point of a cloud that may be one tree or a whole plot."""

from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.errors import collect_warnings
from forestseg.ops.segment import segment_argmin, segment_count
from forestseg.ops.voxel import voxelize
from forestseg.pipeline import TREE, Step, classify_plot, gather_trees, is_wood, prepare, spread
from forestseg.stages import Stages

SCENES = ("auto", "tree", "plot")

_SURVEY_VOXEL = 0.1  # The scene is judged at this resolution, which takes little time.
# A lone stem: the lowest twentieth of the cloud's height is under this share of its width.
_BASE_HEIGHT, _NARROW_BASE = 0.05, 0.4
# The cloud is one tree if the largest that the segmentation finds has this share of the trees' points. A
# lone stem with no ground is strong evidence, so the segmentation may then have split the tree further.
_LARGEST_SHARE, _LARGEST_SHARE_ON_LONE_STEM = 0.8, 0.3


class Scene(NamedTuple):
    """What a cloud holds: one tree or any number, with or without ground to set aside."""

    one_tree: bool
    ground: bool


def survey(cloud: PointCloud, stages: Stages, scene: str = "auto") -> Scene:
    """The scene that the user named or, for `auto`, that a coarse run of the first stages finds."""
    if scene != "auto":
        return Scene(one_tree=scene == "tree", ground=scene == "plot")
    voxels = voxelize(cloud.xyz, _SURVEY_VOXEL)
    coarse = cloud.select(segment_argmin(cloud.xyz[:, 2], voxels.inverse, len(voxels)))
    with collect_warnings():  # They would be about the coarse copy.
        plot, _, _ = prepare(coarse, stages, None, nullcontext)
        trees, _ = gather_trees(plot, stages.segmentation(plot))
    if not trees.count:
        return Scene(one_tree=not plot.ground.found, ground=plot.ground.found)
    xyz = plot.cloud.xyz
    low, high = xyz[:, 2].aminmax()
    lone_stem = _width(xyz[xyz[:, 2] <= low + _BASE_HEIGHT * (high - low)]) < _NARROW_BASE * _width(xyz)
    largest = int(segment_count(trees.batch, trees.count).max()) / len(trees.batch)
    needed = _LARGEST_SHARE_ON_LONE_STEM if lone_stem and not plot.ground.found else _LARGEST_SHARE
    one_tree = largest >= needed
    return Scene(one_tree, ground=plot.ground.found and not (one_tree and lone_stem))


def label_points(
    cloud: PointCloud, stages: Stages, scene: Scene, step: Step = nullcontext
) -> dict[str, Tensor]:
    """The fields `wood` and `wood_probability` and, unless the cloud is a bare tree, those that led to them.

    Ground and noise are not wood. Vegetation that is in no tree is classified as if it were one more.
    """
    assert stages.leafwood is not None
    points: dict[str, Tensor] = {}
    if scene.one_tree and not scene.ground:
        with step("leafwood"):
            probability = stages.leafwood(cloud, cloud.xyz.new_zeros(len(cloud), dtype=torch.int64))
    else:
        plot, kept, points = prepare(cloud, stages, None, step)
        with step("segmentation"):
            trees, member = gather_trees(
                plot, torch.zeros_like(kept) if scene.one_tree else stages.segmentation(plot)
            )
        points["classification"][kept[member]] = TREE
        points["tree_id"] = spread(trees.batch.int() + 1, kept[member], len(cloud))
        if (of_plot := classify_plot(plot, stages, step)) is not None:
            probability = spread(of_plot, kept, len(cloud))
        else:
            rows = kept[~plot.ground.mask]
            batch = (points["tree_id"][rows].long() - 1) % (trees.count + 1)
            with step("leafwood"):
                probability = spread(stages.leafwood(cloud.select(rows), batch), rows, len(cloud))
    return {**points, "wood": is_wood(probability).to(torch.uint8), "wood_probability": probability}


def _width(xyz: Tensor) -> float:
    """The greater extent in x or y, without the outer fiftieth of the points on each side."""
    ordered = xyz[:, :2].sort(0).values
    return float((ordered[-1 - len(xyz) // 50] - ordered[len(xyz) // 50]).max())
