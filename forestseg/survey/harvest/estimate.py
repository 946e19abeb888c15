"""From a tree table and a harvest table to a yield for every tree."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from forestseg.errors import UserError, warn
from forestseg.io.delimited.table import TextTable
from forestseg.io.field_names import name_key
from forestseg.survey.harvest.join import id_column, join, position_columns
from forestseg.survey.harvest.regression import Regression, fit_regression

HARVEST_COLUMNS = {2: ("tree_id", "yield"), 3: ("x", "y", "yield"), 4: ("id", "x", "y", "yield")}
"""The columns of a harvest table without a header, by their number."""

_YIELD_WORDS = ("yield", "harvest", "収量", "ertrag", "rendement", "weight", "kg")
_SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class YieldEstimate:
    """A fit and its predictions, in the unit of the harvest column.

    Attributes:
        predictor, column: the names of the fitted columns of the tree and the harvest table.
        table: a row for each tree; NaN for what is not known.
        figures: the fit's figures, the counts of trees and the total.
    """

    regression: Regression
    predictor: str
    column: str
    table: dict[str, Any]
    figures: dict[str, Any]


def estimate_yield(
    trees: TextTable,
    harvest: TextTable,
    predictor: str = "voxel_volume_m3",
    column: str | None = None,
    by: str = "auto",
    max_distance: float = 1.5,
) -> YieldEstimate:
    """Fit yield to a column of the tree table, and predict every tree. `by`, `max_distance`: see `join`."""
    for table in (trees, harvest):
        if not len(table):
            raise UserError(f"{table.path} has a header but no rows: check that it is the right file.")
    predictor = _named(trees, predictor, "--predictor")
    column = _yield_column(harvest) if column is None else _named(harvest, column, "--column")
    x, picked = trees.numbers(predictor), harvest.numbers(column)
    if np.isnan(x).all():
        raise UserError(f"The column {predictor} of {trees.path} is empty: choose another with --predictor.")
    if (picked < 0).any():
        line = harvest.lines[int((picked < 0).argmax())]
        raise UserError(
            f"Line {line} of {harvest.path} has a negative {column}: leave the cell empty if it is unknown."
        )
    rows, joined_by = join(trees, harvest, by, max_distance)
    observed = np.full(len(trees), np.nan)
    observed[rows[rows >= 0]] = picked[rows >= 0]
    fitted = ~np.isnan(x + observed)
    if lacking := int((rows >= 0).sum() - fitted.sum()):
        warn(f"{lacking} joined tree(s) have no {column} or no {predictor}, and are not in the fit.")
    regression = fit_regression(x[fitted], observed[fitted])
    predicted, margin = regression.predict(x), regression.margin(x)
    left_out = np.full(len(trees), np.nan)
    left_out[fitted] = regression.left_out
    extrapolated = (x < regression.x.min()) | (x > regression.x.max())
    others = np.isnan(observed) & ~np.isnan(x)
    figures = {
        "joined_by": joined_by,
        "trees_fitted": int(fitted.sum()),
        "trees_predicted": int(others.sum()),
        **regression.figures(),
        "total": float(np.nansum(observed) + predicted[others].clip(min=0).sum()),
    }
    _warn_of_fit(figures, predictor, int(extrapolated.sum()), int((np.isnan(x) & np.isnan(observed)).sum()))
    ids = id_column(trees)
    columns = {
        "tree_id": trees.text(ids) if ids else list(range(1, len(trees) + 1)),
        **{
            axis: trees.numbers(name) for axis, name in zip("xy", position_columns(trees) or (), strict=False)
        },
        predictor: x,
        "yield_observed": observed,
        "yield_predicted": predicted.clip(min=0),
        "yield_low": (predicted - margin).clip(min=0),
        "yield_high": (predicted + margin).clip(min=0),
        "yield_left_out": left_out,
        "extrapolated": extrapolated,
    }
    return YieldEstimate(regression, predictor, column, columns, figures)


def _named(table: TextTable, name: str, flag: str) -> str:
    found = name if name in table.names else table.find(name)
    if found is None:
        raise UserError(
            f"{table.path} has no column {name}: choose one of {', '.join(table.names)} with {flag}."
        )
    return found


def _yield_column(harvest: TextTable) -> str:
    spoken_for = {id_column(harvest), *(position_columns(harvest) or ()), harvest.find("z")}
    free = [name for name in harvest.names if name not in spoken_for]
    numeric = [name for name in free if harvest.is_numeric(name)]
    by_word = (
        [name for name in names if word in name_key(name)]
        for names in (numeric, free)
        for word in _YIELD_WORDS
    )
    candidates = next(filter(None, by_word), numeric)
    if len(candidates) != 1:
        raise UserError(
            f"It is not clear which column of {harvest.path} is the yield: choose one of "
            f"{', '.join(candidates or harvest.names)} with --column."
        )
    return candidates[0]


def _warn_of_fit(figures: dict[str, Any], predictor: str, extrapolated: int, unknown: int) -> None:
    if figures["p_value"] > _SIGNIFICANCE:
        warn(
            f"These trees show no clear relation between {predictor} and yield (p = "
            f"{figures['p_value']:.2f}), so the predictions may be no better than their mean. Check the "
            "join, or harvest more trees."
        )
    if extrapolated:
        warn(
            f"{extrapolated} tree(s) are smaller or larger than any in the fit: their yield is extrapolated."
        )
    if unknown:
        warn(f"{unknown} tree(s) have no {predictor}, so they get no prediction and are not in the total.")
