"""Scoring a run, or a saved result, against the reference labels of a cloud."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import torch
from omegaconf import DictConfig

from forestseg.cloud import PointCloud
from forestseg.config.build import check_settings
from forestseg.errors import UserError
from forestseg.io.reader import read
from forestseg.metrics.reference import reference_labels, tree_ids
from forestseg.metrics.scorecard import MEASUREMENTS, Labels, Measurements, ScoreSettings, scorecard
from forestseg.pipeline import GROUND, Step, analyse, analyse_ground
from forestseg.result import load
from forestseg.runner import Runner

UNSCORED_STAGES = ("leafwood", "branches", "volume", "stand")
"""No score depends on these, so they are not run."""

_SAME_POINT = 0.011  # another program may have rounded the coordinates to centimetres


def evaluate(
    path: Path,
    config: DictConfig,
    result: Path | None = None,
    field_data: Measurements | None = None,
    step: Step = nullcontext,
) -> dict[str, float]:
    """Score against the reference in the cloud at `path`.

    Args:
        config: a composed `configs/score.yaml`.
        result: a folder that `forestseg run` wrote, or a labelled cloud. Without it, `config` is run.
        field_data: as `metrics.reference.read_field_data` gives it.
    """
    config = config.copy()
    for stage in UNSCORED_STAGES:
        config[stage] = None
    runner = Runner(config)
    check_settings(ScoreSettings, runner.config["score"], "score")
    settings = ScoreSettings(**runner.config["score"])
    with step("read"):
        cloud = runner.read([path])
        reference = reference_labels(cloud, settings, field_data or {})
    if result is None:
        found = _run(cloud, runner, reference.tree is not None, step)
    else:
        found = _saved(result, cloud, runner, settings)
        if reference.measurements and not found.measurements:
            raise UserError(
                f"{result} has no tree table to compare with the field table: give the folder of a run."
            )
        if reference.tree is not None and found.tree is None and settings.result_field != "tree_id":
            raise UserError(f"{result} has no field {settings.result_field!r}: correct score.result_field.")
    return scorecard(reference, found, settings)


def _run(cloud: PointCloud, runner: Runner, with_trees: bool, step: Step) -> Labels:
    with runner.computing():
        analysis = (analyse if with_trees else analyse_ground)(
            cloud.to(runner.device), runner.stages, step=step
        )
    labels = Labels(ground=(analysis.points["classification"] == GROUND).to("cpu"))
    if not with_trees:
        return labels
    trees = analysis.tables["trees"]
    ids = trees["tree_id"].tolist()
    measurements = {column: dict(zip(ids, trees[column].tolist(), strict=True)) for column in MEASUREMENTS}
    return replace(labels, tree=analysis.points["tree_id"].long().to("cpu"), measurements=measurements)


def _saved(path: Path, reference: PointCloud, runner: Runner, settings: ScoreSettings) -> Labels:
    measurements: dict[str, dict[int, float]] = {}
    if path.is_dir():
        result = load(path)
        cloud, trees = result.cloud, result.trees.set_index("tree_id")
        measurements = {
            column: dict(zip(trees.index, trees[column].astype(float), strict=True))
            for column in MEASUREMENTS
        }
    else:
        cloud = read(path, **{**runner.config["read"], "columns": None})
    if len(cloud) != len(reference) or not _same_points(cloud, reference):
        raise UserError(
            f"{path} does not hold the reference's {len(reference):,} points in their order (it has "
            f"{len(cloud):,}): score a result that was made from that cloud."
        )
    fields, name = cloud.fields, settings.result_field
    ground = fields["classification"] == GROUND if "classification" in fields else None
    return Labels(tree_ids(fields[name], name) if name in fields else None, ground, measurements)


def _same_points(cloud: PointCloud, other: PointCloud) -> bool:
    shift = cloud.xyz.new_tensor([a - b for a, b in zip(cloud.origin, other.origin, strict=True)])
    return torch.allclose(cloud.xyz + shift, other.xyz, rtol=0, atol=_SAME_POINT)
