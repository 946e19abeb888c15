"""Give each node of a skeleton its centre and its radius."""

from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.cylinders.axes import Axes
from forestseg.cylinders.fits import fit_cylinders
from forestseg.cylinders.radii import Pipes
from forestseg.cylinders.skeleton import Skeleton
from forestseg.cylinders.stem_line import StemLines

_SMOOTHING = 3  # rounds, which take the jitter of centroids out of directions and lengths
_AGREEMENT = 0.25  # a fit within this share of a section's radius is of the same stem
_SECTION_HOLDS, _SECTION_TELLS = 0.26, 0.5  # metres from a section: it overrules a fit; it is a measurement
# Above breast height, a ring through a whorl can pass for a thin stem. A sound fit well within it wins.
_BREAST, _WELL_WITHIN = 1.5, 0.85
_THIN = 0.03  # on a stem of smaller radius, centroids keep nearer to the axis than a line between sections


@dataclass(frozen=True)
class Limits:
    """Radii: that of a `twig` at its tip, and the `thinnest` and `thickest` that a fit may give."""

    twig: float
    thinnest: float
    thickest: float


@dataclass(frozen=True)
class Sizes:
    """The (K, 3) `centre` and (K,) `radius` of each node, and whether that was `measured` or inferred."""

    centre: Tensor
    radius: Tensor
    measured: Tensor


def size_nodes(
    skeleton: Skeleton, axes: Axes, lines: StemLines, points: Tensor, node: Tensor, limits: Limits
) -> Sizes:
    """By the stem's sections, else by a fit to the (N, 3) points of each (N,) node, else by inference."""
    place = lines.at(skeleton.tree, skeleton.along.nan_to_num(0.0))
    stem = place.radius.masked_fill(skeleton.along.isnan(), torch.nan)
    line = axes.smoothed(skeleton.xyz, _SMOOTHING)
    pipes = Pipes.of(skeleton, line, stem, limits.twig)
    widest = torch.fmax(pipes.widest, (1 + _AGREEMENT) * stem)
    fits = fit_cylinders(skeleton, axes, line, points, node, limits.thinnest, widest)

    fitted = fits.radius.masked_fill(fits.radius > limits.thickest, torch.nan)
    agrees = (fitted / stem - 1).abs() < _AGREEMENT
    wins = (agrees & (place.unseen > _SECTION_HOLDS)) | stem.isnan()
    wins |= (fitted < _WELL_WITHIN * stem) & (skeleton.along > _BREAST)
    radius = torch.where(wins, fitted, stem)
    measured = radius.isfinite() & (wins | (place.unseen < _SECTION_TELLS))
    centre = torch.where(((stem > _THIN) & ~agrees & ~wins)[:, None], place.centre, fits.centre)
    return Sizes(centre, pipes.fill(skeleton, axes, radius, fits.spread), measured)
