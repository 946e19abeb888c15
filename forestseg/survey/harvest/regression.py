"""A straight line through yield and volume, with its honest error."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

from forestseg.errors import UserError


@dataclass(frozen=True)
class Regression:
    """`y = slope * x + intercept`, by least squares.

    Attributes:
        x, y: (N,) the values it was fitted to.
        left_out: (N,) each y as predicted by a fit to the others; NaN where these leave the slope unknown.
    """

    slope: float
    intercept: float
    x: np.ndarray
    y: np.ndarray
    left_out: np.ndarray

    def predict(self, x: np.ndarray) -> np.ndarray:
        """The line's value."""
        return self.slope * x + self.intercept

    def margin(self, x: np.ndarray) -> np.ndarray:
        """Half the width of the 95% interval for one new tree."""
        deviation = np.sqrt(np.square(self.y - self.predict(self.x)).sum() / (len(self.x) - 2))
        return np.asarray(stdtrit(len(self.x) - 2, 0.975) * deviation * np.sqrt(1 + _leverage(self.x, x)))

    def figures(self) -> dict[str, float]:
        """The line, R², the slope's p-value, and the errors in the fit and on left-out trees."""
        count, errors, misses = len(self.x), self.predict(self.x) - self.y, self.left_out - self.y
        r2 = float(1 - np.square(errors).mean() / self.y.var())
        t = np.sqrt(max(r2, 0) * (count - 2) / max(1 - r2, 1e-300))
        return {
            "slope": self.slope,
            "intercept": self.intercept,
            "r2": r2,
            "p_value": float(2 * stdtr(count - 2, -t)),
            "rmse": float(np.sqrt(np.square(errors).mean())),
            "leave_one_out_rmse": float(np.sqrt(np.nanmean(np.square(misses)))),
            "leave_one_out_mae": float(np.nanmean(np.abs(misses))),
        }


def fit_regression(x: np.ndarray, y: np.ndarray) -> Regression:
    """Fit (N,) finite values; N must be 3 or more."""
    x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
    if len(x) < 3:
        raise UserError(
            f"A fit needs at least 3 trees with both a volume and a yield, but there are {len(x)}."
        )
    if not np.ptp(x) or not np.ptp(y):
        same = "yield" if np.ptp(x) else "volume"
        raise UserError(
            f"All harvested trees have the same {same}, so no line can be fitted: check that column."
        )
    slope = float((x - x.mean()) @ (y - y.mean()) / np.square(x - x.mean()).sum())
    intercept = float(y.mean() - slope * x.mean())
    # Leaving a point out divides its residual by this.
    slack = 1 - _leverage(x, x)
    left_out = y - (y - slope * x - intercept) / np.where(slack > 1e-9, slack, np.nan)
    return Regression(slope, intercept, x, y, left_out)


def _leverage(fitted: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.asarray(
        1 / len(fitted) + np.square(x - fitted.mean()) / np.square(fitted - fitted.mean()).sum()
    )
