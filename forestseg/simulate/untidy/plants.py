"""Trees, stools, shrubs and herbs, with no more botany than a scan shows."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from forestseg.scene import CROWN, STEM, UNDERGROWTH
from forestseg.simulate.shapes import UP, Array, norm, round_randomly
from forestseg.simulate.untidy.sketch import Label, Sketch, heading, log_uniform

_BENDS = np.linspace(0, 1, 4)
_FOOT = np.array([-0.6, 0.0, 0.2, 0.55, 1.3])  # places along a stem, the last of them breast height
_THINNEST = 0.003  # a beam is wide enough to return from any twig as if it had this radius
_LEADER = 0.3  # where a stem is thinner than this share of its DBH, it cannot be told from a limb


@dataclass(frozen=True)
class Species:
    """What the trees of one kind share.

    Attributes:
        slender, wide: the height is `slender * dbh**0.65`, and the crown's radius `wide * dbh**0.7`.
        base: share of the height below the crown.
        belly: share of the crown's length below its widest place.
        point: 1 for a conical top, 0.5 for a dome.
        limbs, dead: limbs on a metre of the crown, and of the stem below it.
        pitch: of the lowest limbs, radians above the horizon.
        fork: length of a branch, as a share of the one that it grows from.
        flat: thickness of a spray of twigs or leaves, as a share of its width.
        tuft: radius of a puff of foliage.
        leaves: leaf area over the ground that the crown covers.
        crook: how far stem and limbs stray from straight.
    """

    slender: float
    wide: float
    base: float
    belly: float
    point: float
    limbs: float
    dead: float
    pitch: float
    fork: float
    flat: float
    tuft: float
    leaves: float
    crook: float


# fmt: off
_RANGES = {
    #             slender   wide      base        belly       point       limbs     dead      pitch
    #             fork        flat        tuft          leaves    crook
    "spruce":    [(32, 55), (4, 7),   (-.3, .55), (.02, .2),  (.75, 1.1), (5, 11),  (0, 7),   (-.6, .1),
                  (.18, .3),  (.2, .8),   (.12, .3),    (2, 9),   (.1, .5)],
    "pine":      [(28, 52), (4.5, 7.5), (.2, .7), (.15, .5),  (.4, .9),   (3, 7),   (0, 2),   (-.3, .3),
                  (.2, .35),  (.6, 1),    (.14, .34),   (1.5, 5), (.2, .9)],
    "broadleaf": [(32, 60), (6, 11),  (.12, .65), (.3, .7),   (.35, .6),  (1, 2.5), (0, .6),  (0, 1),
                  (.35, .55), (.25, .9),  (.12, .4),    (.7, 4),  (.4, 1.8)],
    "open":      [(17, 34), (5, 11),  (.12, .38), (.2, .5),   (.35, .8),  (2.5, 5), (0, 0),   (-.1, .8),
                  (.3, .5),   (.6, 1),    (.2, .5),     (2, 8),   (.2, 1)],
    "orchard":   [(11, 17), (5.5, 9), (.12, .3),  (.3, .7),   (.3, .6),   (2, 4),   (0, 0),   (.3, .9),
                  (.35, .55), (.6, 1),    (.1, .25),    (1, 5),   (.6, 2)],
}
# fmt: on


def draw_species(random: Generator, habit: str, bare: bool = False) -> Species:
    """A `spruce`, `pine`, `broadleaf`, `open` grown or `orchard` tree. Only the last three can be `bare`."""
    species = Species(*random.uniform(*np.transpose(_RANGES[habit])))
    return replace(species, leaves=0.0) if bare and habit not in ("spruce", "pine") else species


def add_stool(sketch: Sketch, species: Species, xy: Array, dbh: float, stems: int, lean: float) -> None:
    """Trees that share a foot and part below breast height; one stem is a plain tree, leaning by `lean`."""
    random, stool = sketch.random, len(sketch.trees) + 1
    first, splay = random.uniform(0, 2 * math.pi), random.uniform(0.03, 0.16 + 0.05 * stems)
    for place in range(stems):
        own, turn, foot = dbh, first + 2 * math.pi * (place + random.uniform(-0.2, 0.2)) / stems, xy
        if stems > 1:
            own, lean = max(dbh * random.uniform(0.45, 1), 0.06), splay * random.uniform(0.5, 1.4)
            clear = 0.55 * dbh / math.sin(math.pi / stems) + 0.02  # off the middle, at breast height
            foot = xy + heading(turn)[:2] * max(clear - 1.2 * lean, 0.2 * dbh) * random.uniform(1, 1.7)
        height = np.clip(species.slender * own**0.65 * random.lognormal(0, 0.14), 2.6, 42)
        dead = species.slender > 30 and random.random() < 0.07
        tree, root = len(sketch.trees) + 1, sketch.land.at(foot)
        labels = Label(STEM, tree), Label(CROWN, tree)
        top = _grow(sketch, species, root, own, height, heading(turn) * math.tan(lean), labels, dead)
        row = {"ref_tree": tree, **dict(zip("xyz", root, strict=True)), "field_dbh_cm": 100 * own}
        sketch.trees.append(row | {"height_m": top - root[2], "stool_id": stool, "dead": int(dead)})


def add_sapling(sketch: Sketch, species: Species, xy: Array) -> None:
    """A tree too small to count as one."""
    random, label = sketch.random, Label(UNDERGROWTH)
    height, young = random.uniform(1.0, 2.4), replace(species, base=0.1, wide=random.uniform(7, 14))
    _grow(sketch, young, sketch.land.at(xy), 0.009 * height, height, random.normal(0, 0.1, 3), (label, label))


def _grow(
    sketch: Sketch,
    species: Species,
    foot: Array,
    dbh: float,
    height: float,
    lean: Array,
    labels: tuple[Label, Label],
    dead: bool = False,
) -> float:
    """Draw a stem and its crown under the two labels, and give the z of the top."""
    random = sketch.random
    end = max(height * random.uniform(0.25, 0.95), min(height, 4)) if dead else 0.96 * height
    along = np.concatenate([_FOOT * min(end / 2, 1), np.linspace(min(1.3, 0.65 * end), end, 13)[1:]])
    up = along.clip(0) / height
    sway = np.sin(up[:, None] * random.uniform(3, 14, 3) + random.uniform(0, 7, 3)) * np.sqrt(up)[:, None]
    sway = sway * random.normal(0, 0.012, 3) + up[:, None] ** 3 * random.normal(0, 0.03, 3)
    righted = along * (1 - random.uniform(-0.15, 0.5) * up)  # most leaning trees turn back to the light
    stem = foot + np.outer(along, UP) + (np.outer(righted, lean) + height * species.crook * sway) * [1, 1, 0]
    radius = (1 - up) ** random.uniform(0.55, 1.1) * (
        1 + random.uniform(0.05, 0.6) * np.exp(-up * height / 0.3)
    )
    radius *= dbh / 2 / radius[len(_FOOT) - 1]
    thick = int((radius > _LEADER * dbh / 2).sum())
    sketch.tubes(stem[:thick], radius[:thick], labels[0])
    sketch.tubes(stem[thick - 1 :], radius[thick - 1 :], labels[1])

    base = np.clip(height * (species.base + random.normal(0, 0.07)), random.uniform(0.15, 0.6), 0.8 * end)
    live = int((end - base) * species.limbs * (0.3 if dead else 1) * max(1, 6 / height)) + 3
    stubs = random.poisson(species.dead * base)
    start = np.concatenate([random.uniform(base, end, live), random.uniform(0.15 * base, base, stubs)])
    share, turn = ((start - base) / (height - base)).clip(0), random.uniform(0, 2 * math.pi, len(start))
    pitch = species.pitch + (1 - species.pitch) * 0.8 * share**1.5 + random.normal(0, 0.17, len(start))
    pitch[live:] = random.normal(-0.1, 0.25, stubs)
    outline = np.minimum(
        0.6 + 0.4 * share / species.belly, ((1 - share) / (1 - species.belly)) ** species.point
    )
    lopsided = 1 + random.uniform(0, 0.6) * np.cos(turn - math.atan2(lean[1], lean[0]))
    reach = species.wide * dbh**0.7 * random.lognormal(0, 0.18)
    length = reach * outline * lopsided * random.uniform(0.55, 1.1, len(start)) / np.cos(pitch).clip(0.4)
    length = np.minimum(length, (height - start) / (np.sin(pitch).clip(0) + 0.3))
    length[live:] *= random.uniform(0.05, 0.7, stubs)
    length *= random.uniform(0.1, 0.7) if dead else 1
    root = np.column_stack([np.interp(start, along, values) for values in stem.T])
    limbs = _curves(random, root, heading(turn, pitch) * length[:, None], 0.06 + 0.1 * species.crook)
    girth = np.minimum(0.004 + length * random.uniform(0.005, 0.022 * species.fork / 0.45, len(start)),
                       0.75 * np.interp(start, along, radius))  # fmt: skip
    sketch.tubes(limbs, _taper(girth), labels[1])

    twigs, girth, tips = limbs[:live], girth[:live], [limbs[:live, -1], stem[-1:]]
    for _ in range(1 if dead or species.fork < 0.3 else 2 + (not species.leaves and dbh > 0.1)):
        twigs, girth = sprout(sketch, twigs, girth, species.fork, species.flat, labels[1])
        tips += [twigs[:, -1], twigs[:, -2]]
    middle = np.vstack(tips)
    if dead or not species.leaves:
        return float(middle[:, 2].max())
    size = (
        min(species.tuft, 0.25 * reach) * random.lognormal(0, 0.25, (len(middle), 1)) * [1, 1, species.flat]
    )
    area = species.leaves * math.pi * reach**2 * random.lognormal(-0.2, 0.3) / len(middle)
    sketch.puffs(middle, size, area * random.lognormal(0, 0.6, len(middle)), labels[1])
    return float((middle[:, 2] + size[:, 2] / 2).max())


def sprout(
    sketch: Sketch, paths: Array, girth: Array, fork: float, flat: float, label: Label
) -> tuple[Array, Array]:
    """Draw side branches on (B, K, 3) paths of (B,) radius, and give their paths and radii."""
    random, span = sketch.random, paths[:, -1] - paths[:, 0]
    parent = np.repeat(np.arange(len(paths)), round_randomly(2.6 * norm(span) ** 0.75, random))
    along = random.uniform(0.22, 0.99, len(parent))
    part, bend = np.modf(along * (paths.shape[1] - 1))
    before, after = paths[parent, bend.astype(int)], paths[parent, bend.astype(int) + 1]
    length = norm(span)[parent, None].clip(1e-6)
    way = 0.9 * span[parent] / length + random.normal(0, 0.7, (len(parent), 3)) * [1, 1, flat]
    way *= length * fork * (1.35 - 0.8 * along[:, None]) / norm(way)[:, None]
    twigs, girth = _curves(random, before + part[:, None] * (after - before), way, 0.15), girth[parent]
    girth = girth * fork * (1.5 - along)
    sketch.tubes(twigs[:, [0, 2, 3]], _taper(girth)[:, [0, 2, 3]], label)
    return twigs, girth


def _curves(random: Generator, start: Array, span: Array, crook: float) -> Array:
    """(B, 4, 3) paths from (B, 3) starts, which bend at random and a little upwards."""
    curl = (random.normal(0, crook, span.shape) + random.uniform(-0.1, 0.25) * UP) * norm(span)[:, None]
    return start[:, None] + _BENDS[:, None] * span[:, None] + _BENDS[:, None] ** 2.5 * curl[:, None]


def _taper(girth: Array) -> Array:
    return np.maximum(np.outer(girth, 1 - 0.8 * _BENDS), _THINNEST)


def add_shrub(sketch: Sketch, xy: Array, height: float, bare: bool = False) -> None:
    """Thin shoots from one root; or, as seen from outside, a mere ball of leaves."""
    random, label, foot = sketch.random, Label(UNDERGROWTH), sketch.land.at(xy)
    if not bare and random.random() < 0.3:
        radii = height * np.array([0.4, 0.4, 0.5]) * random.uniform([0.5, 0.5, 0.9], [1.4, 1.4, 1])
        sketch.puffs(foot + UP * height / 2, radii, log_uniform(random, 8, 40) * radii[0] * radii[2], label)
        return
    count = random.integers(4, 22)
    way = heading(random.uniform(0, 7, count), random.uniform(random.uniform(0.3, 1.2), 1.5, count))
    root, span = foot + way * [0.2, 0.2, -0.1], way * height * random.uniform(0.45, 0.85, (count, 1))
    shoots, girth = _curves(random, root, span, 0.15), height * random.uniform(0.002, 0.006, count)
    sketch.tubes(shoots, _taper(girth), label)
    twigs, _ = sprout(sketch, shoots, girth, 0.4, 1.0, label)
    if not bare:
        middle = np.vstack([twigs[:, -1], twigs[:, 1], shoots[:, -1]])
        area = log_uniform(random, 0.6, 5) * height**1.6 / len(middle)
        sketch.puffs(middle, np.full(3, random.uniform(0.08, 0.2) * height**0.6), area, label)


def add_hedge(sketch: Sketch, start: Array, end: Array) -> None:
    """A clipped row of shrubs between two (2,) places."""
    random, count = sketch.random, int(40 * math.dist(start, end)) + 1
    height, width = random.uniform(0.5, 2.2), random.uniform(0.15, 0.6)
    xy = start + random.random((count, 1)) * (end - start) + random.uniform(-width, width, (count, 2))
    middle = sketch.land.at(xy) + UP * random.uniform(0.1, height, (count, 1))
    sketch.puffs(middle, np.full(3, 0.22), height * random.uniform(0.05, 0.2), Label(UNDERGROWTH))


def add_herbs(sketch: Sketch, cover: float) -> None:
    """Patches of grass, ferns or brambles, with `cover` m² of leaves on each m² of the plot."""
    random, size = sketch.random, sketch.land.size
    count, patches = int(8 * cover * size**2), random.uniform(0, size, (random.integers(2, 25), 2))
    xy = random.choice(patches, count) + random.normal(0, random.uniform(0.5, 4), (count, 2))
    height = log_uniform(random, 0.12, 0.8) * random.lognormal(0, 0.35, (count, 1))
    radii = np.hstack([random.uniform(0.08, 0.35, (count, 2)), height * random.uniform(0.2, 0.55)])
    sketch.puffs(sketch.land.at(xy) + UP * height * 0.6, radii, 1 / 8, Label(UNDERGROWTH))
