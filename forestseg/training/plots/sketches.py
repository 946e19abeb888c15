"""Quick sketches of trees whose foliage hangs in tufts, as a pine's does in a scan.

They have no more botany than the arbiter of crowns needs: a stem, limbs, twigs and a ball at each twig's end.
"""

import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
_UP = np.array([0.0, 0.0, 1.0])


def tufted_tree(
    random: np.random.Generator, dbh: float, height: float, tuft: float, fill: float, spacing: float
) -> tuple[Array, NDArray[np.bool_]]:
    """(N, 3) points of an upright tree at the origin, and whether each is on the stem.

    Args:
        tuft: radius of the balls of foliage.
        fill: points in a ball, for each cube of `spacing` in the cube of its radius.
    """
    base, radius = height * random.uniform(0.2, 0.68), 6.2 * dbh**0.75 * random.lognormal(0, 0.2)
    limbs = int((height - base) * random.uniform(3.5, 8) * (0.25 / tuft) ** 0.7) + 4
    up = random.uniform(-0.15, 1, limbs)  # 0 at the crown's base, 1 at its top; the limbs below are dead
    turn = random.uniform(0, 2 * math.pi, limbs)
    one_sided = 1 + random.uniform(0, 0.9) * (1 - 0.7 * up.clip(0)) * np.cos(
        turn + random.normal(0, 1.5) * up
    )
    outline = (1.03 - up.clip(0)) ** random.uniform(0.4, 1) * (0.75 + up).clip(0.4, 1)
    length = radius * outline * one_sided * random.uniform(0.45, 1.3, limbs)
    pitch = random.uniform(-0.3, 0.3) + random.uniform(0.3, 0.9) * up + random.normal(0, 0.18, limbs)
    heading = np.stack([np.cos(turn) * np.cos(pitch), np.sin(turn) * np.cos(pitch), np.sin(pitch)], 1)
    start = np.outer(base + up * (height - base - tuft), _UP)
    curl = random.normal(0, 0.13, (limbs, 3)) + random.uniform(0, 0.3) * _UP

    def on_limb(limb: NDArray[np.int64], along: Array) -> Array:
        return start[limb] + (length[limb] * along)[:, None] * (
            heading[limb] + curl[limb] * along[:, None] ** 2
        )

    alive = up > random.uniform(-0.05, 0.25, limbs)
    bearing = np.repeat(
        np.arange(limbs), alive * (1 + random.poisson(random.uniform(0.9, 1.8) * length**1.3 / tuft))
    )
    along = random.uniform(random.uniform(0.2, 0.55), 1, len(bearing))
    fork = on_limb(bearing, along)
    twig = random.normal(0, 1, fork.shape) * [1, 1, 0.5] + 0.6 * heading[bearing] + 0.5 * _UP
    twig *= (0.05 + 0.13 * length[bearing] * (1.6 - along))[:, None]
    middles = np.vstack([fork + twig, (height - tuft) * _UP])

    filled = fill * (tuft / spacing) ** 3 * random.lognormal(0, 0.4, len(middles))
    owner = np.repeat(np.arange(len(middles)), (filled).astype(int))
    spray = _directions(random, len(owner)) * random.random((len(owner), 1)) ** 0.38
    foliage = middles[owner] + spray * (tuft * random.lognormal(0, 0.18, middles.shape))[owner]

    thickness = 0.006 + 0.008 * length
    limb = _spread(random, length * thickness * random.uniform(3, 10) / spacing**2)
    wood = on_limb(limb, random.random(len(limb))) + _directions(random, len(limb)) * thickness[limb, None]
    stick = _spread(random, np.linalg.norm(twig, axis=1) * random.uniform(0.2, 1) / spacing)
    twigs = fork[stick] + twig[stick] * random.random((len(stick), 1))

    rise = 1 - np.sqrt(random.random(int(4 * dbh * height / spacing**2)))
    turn = random.uniform(0, 2 * math.pi, len(rise))
    girth = 0.52 * dbh * (1 - rise) ** 0.6
    stem = np.stack([girth * np.cos(turn), girth * np.sin(turn), rise * (height - tuft)], 1)
    xyz = np.vstack([stem, wood, twigs, foliage])
    return xyz + random.normal(0, 0.005, xyz.shape), np.arange(len(xyz)) < len(stem)


def _directions(random: np.random.Generator, count: int) -> Array:
    vectors = random.normal(0, 1, (count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _spread(random: np.random.Generator, expected: Array) -> NDArray[np.int64]:
    """The number of each part, about as often as `expected` says."""
    return np.repeat(np.arange(len(expected)), random.poisson(expected))
