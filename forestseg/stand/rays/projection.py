"""How much of its area a leaf shows to a beam: the G function, and the leaf angle behind it.

Leaves are taken to lie as the faces of an ellipsoid do (Campbell 1986), whose one shape runs from level to
upright. Each G of that family is a mix of three `basis` functions, so beams can be traced before it is known.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from forestseg.ops.chunks import map_chunks
from forestseg.ops.shapes.pca import local_pca
from forestseg.ops.spatial.neighbours import knn

ZENITH_BINS = 900
_SHAPES = 61
_PATCH = 6  # points of which a leaf's normal is taken
_FLAT = 0.01  # the least variance of such a patch is under this share of the middle one ...
_WIDE = 0.15  # ... and that is over this share of the greatest
_EDGE_ON = 0.3  # a patch with a lesser cosine to its beam may be a piece of one scan line, which is flat too
_TURNS = 24
_FALSE_NORMALS = 0.2  # allowed for: patches that span several leaves, or are mislabelled wood
_PLAUSIBLE = 8.0  # in log-likelihood below the best; generous, as the hits on one leaf are not independent
_WIDEST_DOUBT_DEG = 30.0


class Projection(NamedTuple):
    """The (3,) `mix` of the basis that is G, and the leaves' mean angle from the level; NaN if assumed."""

    mix: Tensor
    angle_deg: float


def basis(cosine: Tensor) -> Tensor:
    """(N, 3) G of level, random and upright leaves, for beams with the (N,) cosine of their zenith angle."""
    sine = (1 - cosine.square()).clamp_(min=0).sqrt_()
    return torch.stack([cosine.abs(), torch.full_like(cosine, 0.5), sine * (2 / math.pi)], 1)


def zenith_bins(cosine: Tensor) -> Tensor:
    """(N,) int64 angle between each beam and the vertical, up or down, in `ZENITH_BINS` steps."""
    return (
        cosine.abs().clamp(max=1).acos_().mul_(ZENITH_BINS / (math.pi / 2)).long().clamp_(max=ZENITH_BINS - 1)
    )


def family(device: torch.device) -> tuple[Tensor, Tensor]:
    """(K, 3) mixes and their (K,) mean leaf angles in degrees, from upright to level."""
    angle = _bin_angles(device)
    shape = _shapes(device)[:, None]
    shown = torch.hypot(shape * angle.cos(), angle.sin())
    shown *= 0.5 * angle.sin().sum() / (shown * angle.sin()).sum(1, keepdim=True)
    terms = basis(angle.cos())
    weighted = terms * angle.sin()[:, None]
    mixes = torch.linalg.solve(weighted.T @ terms, weighted.T @ shown.T).T
    share = angle.sin() * _frequency(angle.cos(), shape)
    return mixes.float(), ((share * angle).sum(1) / share.sum(1)).rad2deg().float()


def most_likely(likelihood: Tensor) -> Projection:
    """The best of the `family` by its (K,) log-likelihoods or, if those say little, the most random."""
    mixes, angles = family(likelihood.device)
    plausible = (~(likelihood < likelihood.max() - _PLAUSIBLE)).nonzero()[:, 0]
    if float(angles[plausible[0]] - angles[plausible[-1]]) > _WIDEST_DOUBT_DEG:
        return Projection(mixes[plausible[(plausible - _SHAPES // 2).abs().argmin()]], math.nan)
    best = likelihood.argmax()
    return Projection(mixes[best], float(angles[best]))


def by_normals(xyz: Tensor, beam: Tensor, query: Tensor) -> Tensor:
    """(K,) log-likelihood of each of the `family`, from leaves scanned finely enough to look flat.

    Leaves that face a beam are found more often. So a normal counts only by where it lies on its cone about
    the beam, on which all are found equally.

    Args:
        xyz, beam: (N, 3) leaf points, and the unit direction of their beams.
        query: (Q,) rows whose normals are taken.
    """
    patch = local_pca(xyz, knn(xyz, _PATCH, xyz[query]).index)
    most, middle, least = patch.values.unbind(1)
    flat = (least < _FLAT * middle) & (middle > _WIDE * most)
    flat &= (patch.vectors[:, 2] * beam[query]).sum(1).abs() > _EDGE_ON
    normal, beam = patch.vectors[flat, 2], beam[query[flat]]
    along = (normal * beam).sum(1) * beam[:, 2]
    turn = torch.arange(_TURNS, device=xyz.device)[:, None] * (math.tau / _TURNS)
    upward = along + (normal[:, 2] - along) * turn.cos() + torch.linalg.cross(beam, normal)[:, 2] * turn.sin()
    shapes = _shapes(xyz.device).float()[:, None, None]

    def judge(rows: slice) -> Tensor:
        frequency = _frequency(upward[:, rows], shapes)
        odds = frequency[:, 0] / frequency.mean(1)
        return (odds * (1 - _FALSE_NORMALS) + _FALSE_NORMALS).log_().double().sum(1)

    return torch.stack(map_chunks(judge, len(normal), 12 * _SHAPES * _TURNS, xyz.device)).sum(0)


def by_directions(hits: Tensor, paths: Tensor, zeniths: Tensor) -> Tensor:
    """(K,) log-likelihood of each of the `family`, whatever each voxel's density is.

    Level leaves stop more of the steep beams that cross a voxel than of the flat ones, upright leaves fewer.

    Args:
        hits, paths: (V,) leaf hits of the voxels that have some, and their (V, 3) paths times the `basis`.
        zeniths: (ZENITH_BINS,) the same hits by `zenith_bins`.
    """
    mixes = family(hits.device)[0]

    def expected(rows: slice) -> Tensor:
        return hits[rows].double() @ (paths[rows] @ mixes.T).clamp_(min=1e-9).log_().double()

    shown = (basis(_bin_angles(hits.device).cos()) @ mixes.double().T).log_()
    return zeniths.double() @ shown - torch.stack(
        map_chunks(expected, len(hits), 16 * _SHAPES, hits.device)
    ).sum(0)


def _bin_angles(device: torch.device) -> Tensor:
    return (torch.arange(ZENITH_BINS, dtype=torch.float64, device=device) + 0.5) * (math.pi / 2 / ZENITH_BINS)


def _shapes(device: torch.device) -> Tensor:
    """(K,) width over height of the ellipsoids. The middle one is a sphere."""
    return torch.logspace(-1.5, 1.5, _SHAPES, dtype=torch.float64, device=device)


def _frequency(upward: Tensor, shape: Tensor) -> Tensor:
    """How common normals with that z are, up to a factor for each shape."""
    square = upward.square().clamp_(max=1)
    return (square + shape.square() * (1 - square)).square_().reciprocal_()
