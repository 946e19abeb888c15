"""Errors of a tree measurement, such as DBH or height, against field data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from forestseg.metrics.overlap import ratio


@dataclass(frozen=True)
class FieldErrors:
    """Errors in the unit of the values, over the trees that were matched and measured; NaN without any.

    Attributes:
        measured: their share of all trees that have a field value.
        bias: the mean of measured minus field.
    """

    measured: float
    mae: float
    rmse: float
    bias: float


def field_errors(field: Mapping[int, float], measured: Mapping[int, float], pairs: Tensor) -> FieldErrors:
    """Compare values through the matches of `score_instances`.

    Args:
        field: the value of each reference id; NaN where there is none.
        measured: the value of each found id; NaN where there is none.
        pairs: (K, 2) reference id and found id of each match.
    """
    differences = [
        measured.get(found, math.nan) - field.get(true, math.nan) for true, found in pairs.tolist()
    ]
    errors = [error for error in differences if not math.isnan(error)]
    return FieldErrors(
        measured=ratio(len(errors), sum(not math.isnan(value) for value in field.values())),
        mae=ratio(sum(map(abs, errors)), len(errors)),
        rmse=math.sqrt(ratio(sum(error * error for error in errors), len(errors))),
        bias=ratio(sum(errors), len(errors)),
    )
