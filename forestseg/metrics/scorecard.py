"""Every score of one result, as a row of named figures."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field

import torch
from torch import Tensor

from forestseg.errors import UserError
from forestseg.metrics.field import field_errors
from forestseg.metrics.hoover import hoover_counts
from forestseg.metrics.instances import score_instances
from forestseg.metrics.points import score_points

MEASUREMENTS = {"dbh_cm": ("dbh", "cm"), "height_m": ("height", "m")}
"""The columns of `trees.csv` that are compared with field data, each with its name and unit."""

Measurements = Mapping[str, Mapping[int, float]]
"""For some of `MEASUREMENTS`, the value of each tree id."""


@dataclass(frozen=True)
class ScoreSettings:
    """The keys `score.*`, described in `configs/score.yaml`."""

    tree_field: str = "ref_tree"
    ground_field: str = "ref_ground"
    result_field: str = "tree_id"
    no_tree: float | None = None
    min_iou: float = 0.5
    hoover_tolerance: float = 0.6

    def __post_init__(self) -> None:
        # The metrics know their own limits; asking them now saves a run that could not be scored.
        nothing = torch.zeros(0, dtype=torch.int64, device="cpu")
        score_instances(nothing, nothing, self.min_iou)
        hoover_counts(nothing, nothing, self.hoover_tolerance)


@dataclass(frozen=True)
class Labels:
    """What a reference or a result says of N points and their trees; None or absent where it says nothing.

    Attributes:
        tree: (N,) int64 id, with 0 for no tree.
        ground: (N,) bool.
        ground_known: (N,) bool, false where `ground` is no data and is not scored.
    """

    tree: Tensor | None = None
    ground: Tensor | None = None
    measurements: Measurements = field(default_factory=dict)
    ground_known: Tensor | None = None


def scorecard(reference: Labels, result: Labels, settings: ScoreSettings) -> dict[str, float]:
    """Score all that both sides have."""
    figures: dict[str, float] = {}
    if reference.tree is not None and result.tree is not None:
        trees = score_instances(reference.tree, result.tree, settings.min_iou)
        figures |= {name: value for name, value in vars(trees).items() if name != "pairs"}
        hoover = hoover_counts(reference.tree, result.tree, settings.hoover_tolerance)
        figures |= {**asdict(hoover), "hoover_accuracy": hoover.accuracy}
        points = score_points(reference.tree > 0, result.tree > 0)
        figures |= {"point_precision": points.precision, "point_recall": points.recall}
        for column, values in reference.measurements.items():
            name, unit = MEASUREMENTS[column]
            errors = asdict(field_errors(values, result.measurements.get(column, {}), trees.pairs))
            figures[f"{name}_measured"] = errors.pop("measured")
            figures |= {f"{name}_{kind}_{unit}": error for kind, error in errors.items()}
    if reference.ground is not None and result.ground is not None:
        known = slice(None) if reference.ground_known is None else reference.ground_known
        figures["ground_kappa"] = score_points(reference.ground[known], result.ground[known]).kappa
    if not figures:
        raise UserError(
            f"The result has nothing to score against the reference: trees need its field "
            f"{settings.result_field!r} (set score.result_field), and ground its classification."
        )
    return figures
