"""Scores of a yes-or-no label on each point, such as tree or ground."""

from dataclasses import dataclass

from torch import Tensor

from forestseg.metrics.overlap import ratio, require_same_points


@dataclass(frozen=True)
class PointScores:
    """Precision and recall of "yes", and Cohen's kappa; NaN where one is undefined."""

    precision: float
    recall: float
    kappa: float


def score_points(truth: Tensor, found: Tensor) -> PointScores:
    """Compare two (N,) bool labels of the same points."""
    require_same_points(truth, found)
    total, true, claimed, hits = len(truth), int(truth.sum()), int(found.sum()), int((truth & found).sum())
    agreed = total - true - claimed + 2 * hits
    by_chance = true * claimed + (total - true) * (total - claimed)
    kappa = ratio(agreed * total - by_chance, total * total - by_chance)
    return PointScores(ratio(hits, claimed), ratio(hits, true), kappa)
