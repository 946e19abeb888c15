"""Scores of found trees against reference trees, matched by the overlap of their points."""

from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.errors import UserError
from forestseg.metrics.overlap import overlap, ratio
from forestseg.ops.segment import segment_max


@dataclass(frozen=True)
class InstanceScores:
    """A segmentation's scores; NaN where there is no tree to score.

    Attributes:
        trees, found: how many trees the reference and the result have.
        omission, commission: how many of each have no match.
        f1: twice the matches over `trees` + `found`.
        coverage: each reference tree's best IoU, averaged.
        pairs: (K, 2) int64 reference id and found id of each match.
    """

    trees: int
    found: int
    omission: int
    commission: int
    f1: float
    coverage: float
    pairs: Tensor


def score_instances(truth: Tensor, found: Tensor, min_iou: float = 0.5) -> InstanceScores:
    """Match trees whose points have an intersection over union above `min_iou`.

    Args:
        truth, found: (N,) integer tree ids of the same points; 0 or less is no tree.
        min_iou: from 0.5 up, where a tree can have only one match.
    """
    if not 0.5 <= min_iou < 1:
        raise UserError(f"The IoU for a match must be at least 0.5 and under 1, but is {min_iou!r}.")
    both = overlap(truth, found)
    iou = both.shared / (both.true_size[both.true] + both.found_size[both.found] - both.shared)
    pairs = torch.stack([both.true_ids[both.true], both.found_ids[both.found]], 1)[iou > min_iou]
    trees, detected = len(both.true_ids), len(both.found_ids)
    return InstanceScores(
        trees=trees,
        found=detected,
        omission=trees - len(pairs),
        commission=detected - len(pairs),
        f1=ratio(2 * len(pairs), trees + detected),
        coverage=ratio(float(segment_max(iou, both.true, trees, empty=0).sum()), trees),
        pairs=pairs,
    )
