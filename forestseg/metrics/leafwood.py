"""Scores of leaf and wood labels. A confusion matrix has true rows and predicted columns, leaf first."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def confusion_matrix(wood: Tensor, points: Tensor) -> Tensor:
    """(2, 2) int64 from (N,) bool predictions, and (N,) bool truth or (N, 2) leaf and wood counts."""
    points = (torch.stack([~points, points], 1) if points.ndim == 1 else points).long()
    called_wood = (points * wood[:, None]).sum(0)
    return torch.stack([points.sum(0) - called_wood, called_wood], 1)


def leafwood_scores(confusion: Tensor) -> dict[str, float]:
    """Accuracy, mIoU, and each class's recall, precision and F1.

    A ratio with nothing under it is NaN. A class that is neither present nor predicted stays out of the mIoU.
    """
    matrix = confusion.double()
    hits, true, called = matrix.diagonal(), matrix.sum(1), matrix.sum(0)
    scores = {"accuracy": hits.sum() / true.sum(), "miou": (hits / (true + called - hits)).nanmean()}
    for row, name in enumerate(("leaf", "wood")):
        scores[f"{name}_recall"] = hits[row] / true[row]
        scores[f"{name}_precision"] = hits[row] / called[row]
        scores[f"{name}_f1"] = 2 * hits[row] / (true[row] + called[row])
    return {name: float(value) for name, value in scores.items()}


def mean_scores(confusions: Sequence[Tensor]) -> dict[str, float]:
    """Each score's mean over the trees for which it is defined."""
    rows = [leafwood_scores(confusion) for confusion in confusions]
    columns = {name: [row[name] for row in rows if not math.isnan(row[name])] for name in rows[0]}
    return {name: sum(values) / len(values) if values else math.nan for name, values in columns.items()}


def score_table(names: Sequence[str], confusions: Sequence[Tensor]) -> list[dict[str, Any]]:
    """A row for each tree, then `mean` over the trees and `overall` on their pooled points."""
    rows = [_row(name, confusion) for name, confusion in zip(names, confusions, strict=True)]
    return [
        *rows,
        {"tree": "mean", **mean_scores(confusions)},
        _row("overall", torch.stack([*confusions]).sum(0)),
    ]


def _row(name: str, confusion: Tensor) -> dict[str, Any]:
    cells = ("leaf_as_leaf", "leaf_as_wood", "wood_as_leaf", "wood_as_wood")
    return {
        "tree": name,
        **leafwood_scores(confusion),
        **dict(zip(cells, confusion.flatten().tolist(), strict=True)),
    }
