"""Least-squares transforms between two sets of matched points."""

from dataclasses import dataclass

import numpy as np

PARAMETERS = {"rigid": 6, "similarity": 7, "affine": 12}


@dataclass(frozen=True)
class Transform:
    """`world = matrix @ local + translation`, in float64."""

    matrix: np.ndarray
    translation: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Move (N, 3) points."""
        return np.asarray(points @ self.matrix.T + self.translation)

    @property
    def scale(self) -> float:
        """The factor on lengths, averaged over directions."""
        return float(np.cbrt(abs(np.linalg.det(self.matrix))))


def fit_transform(local: np.ndarray, world: np.ndarray, model: str) -> Transform:
    """The transform of a kind in `PARAMETERS` that takes (N, 3) `local` closest to `world`.

    Rigid and similarity fits are Umeyama's closed form, and never mirror.
    """
    local_centre, world_centre = local.mean(0), world.mean(0)
    source, target = local - local_centre, world - world_centre
    if model == "affine":
        matrix = np.linalg.lstsq(source, target, rcond=None)[0].T
    else:
        left, strengths, right = np.linalg.svd(target.T @ source)
        signs = np.array([1, 1, np.sign(np.linalg.det(left @ right))])
        matrix = (left * signs) @ right
        if model == "similarity":
            matrix *= strengths @ signs / np.square(source).sum()
    return Transform(matrix, world_centre - matrix @ local_centre)


def spread(points: np.ndarray) -> tuple[float, float]:
    """The width and the thickness of a layout, as shares of its length: 0 on a line, and in a plane."""
    if len(points) < 3:
        return 0.0, 0.0
    length, width, thickness = np.linalg.svd(points - points.mean(0), compute_uv=False)
    return (float(width / length), float(thickness / length)) if length > 1e-6 else (0.0, 0.0)
