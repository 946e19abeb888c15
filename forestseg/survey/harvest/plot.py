"""The picture of a yield fit."""

import warnings

import numpy as np
from matplotlib.figure import Figure

from forestseg.io.atomic import PathLike, atomic_path
from forestseg.survey.harvest.estimate import YieldEstimate


def draw_yield(estimate: YieldEstimate, path: PathLike) -> None:
    """Save the harvested trees, the line, its interval and the predicted trees as an image."""
    fit, table, figures = estimate.regression, estimate.table, estimate.figures
    x = table[estimate.predictor]
    others = np.isnan(table["yield_observed"]) & ~np.isnan(x)
    span = np.linspace(np.nanmin(x), np.nanmax(x), 100)
    line, margin = fit.predict(span), fit.margin(span)
    figure = Figure(figsize=(7, 5), dpi=150, layout="constrained")
    axes = figure.subplots()
    axes.fill_between(
        span,
        (line - margin).clip(min=0),
        (line + margin).clip(min=0),
        color="#e3ece3",
        label="95% interval for a tree",
    )
    axes.plot(
        span,
        line.clip(min=0),
        color="#2e6b34",
        label=f"y = {fit.slope:.5g} x {'−' if fit.intercept < 0 else '+'} {abs(fit.intercept):.5g}",
    )
    axes.scatter(fit.x, fit.y, color="#c8551b", zorder=3, label=f"harvested ({len(fit.x)})")
    if others.any():
        label = f"predicted ({others.sum()})"
        axes.scatter(
            x[others],
            table["yield_predicted"][others],
            color="white",
            edgecolor="#2e6b34",
            zorder=2.5,
            label=label,
        )
    axes.set_title(f"R² = {figures['r2']:.3f}, leave-one-out RMSE = {figures['leave_one_out_rmse']:.4g}")
    axes.set_xlabel(_label(estimate.predictor, "predictor"), parse_math=False)
    axes.set_ylabel(_label(estimate.column, "yield"), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    with atomic_path(path) as temporary, warnings.catch_warnings(action="ignore"):
        figure.savefig(temporary)


def _label(name: str, fallback: str) -> str:
    """Matplotlib's own font has Latin, Greek and Cyrillic, but no East Asian letters."""
    return name if max(name) < "\u2e80" else fallback
