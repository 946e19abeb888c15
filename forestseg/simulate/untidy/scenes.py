"""Where things stand in each kind of scene."""

import math
from collections.abc import Callable

import numpy as np

from forestseg.simulate.shapes import Array, norm
from forestseg.simulate.untidy import built, debris, plants
from forestseg.simulate.untidy.sketch import Sketch, log_uniform

_MARGIN = 1.5  # trees stand this far beyond the plot too, so that crowns without a stem reach into it


def _spots(sketch: Sketch, usual: float, chance: float = 1.0) -> Array:
    """(N, 2) places: by `chance` none, and otherwise about `usual` on 400 m², but often far from that."""
    random, size = sketch.random, sketch.land.size
    count = random.poisson(usual * random.lognormal(-0.2, 0.6) * size**2 / 400) * (random.random() < chance)
    return random.uniform(0, size, (count, 2))


def _stand(sketch: Sketch, habits: list[str], dbh: float, gap: float, stools: float, margin: float) -> None:
    """Trees of about `dbh`, about `gap` apart. A share of them, `stools`, have several stems."""
    random, side = sketch.random, sketch.land.size + 2 * margin
    bare, spread, leaning = random.random() < 0.25, random.uniform(0.15, 0.6), log_uniform(random, 0.02, 0.12)
    species = [plants.draw_species(random, habit, bare) for habit in habits]
    feet, girths, wanted = np.zeros((0, 2)), np.zeros(0), len(sketch.trees) + max((side / gap) ** 2, 2)
    for _ in range(int(2 * wanted)):
        own = float(np.clip(dbh * random.lognormal(0, spread), 0.05, 1.1))
        xy = random.uniform(0, side, 2) - margin
        if len(feet) and random.random() < stools / 2:  # a neighbour, bark to bark
            turn = random.uniform(0, 2 * math.pi)
            xy = feet[-1] + np.array([math.cos(turn), math.sin(turn)]) * (
                (girths[-1] + own) / 2 + random.uniform(0.1, 0.6)
            )
        elif (norm(feet - xy) < 0.3 * gap + (girths + own) / 2).any():
            continue
        stems = min(1 + random.geometric(0.4), 8) if random.random() < stools else 1
        lean = min(random.exponential(leaning), 0.55)
        plants.add_stool(sketch, species[random.integers(len(species))], xy, own, stems, lean)
        feet, girths = np.vstack([feet, xy]), np.append(girths, own * stems)
        if len(sketch.trees) >= wanted:
            break


def _undergrowth(sketch: Sketch, amount: float) -> None:
    random = sketch.random
    tall, bare = log_uniform(random, 0.8, 3), random.random() < 0.2
    feet = np.reshape([(tree["x"], tree["y"]) for tree in sketch.trees], (-1, 2))
    against = feet[random.random(len(feet)) < amount * random.choice([0, 0.1, 0.6])]
    spots = [_spots(sketch, 10 * amount, 0.75), against + random.normal(0, 0.35, against.shape)]
    spots += [middle + random.normal(0, 1.3, (12, 2)) for middle in _spots(sketch, 1.5 * amount, 0.3)]
    for xy in np.vstack(spots):
        plants.add_shrub(sketch, xy, min(tall * random.lognormal(0, 0.35), 4), bare)
    young = plants.draw_species(random, str(random.choice(["spruce", "broadleaf"])), bare)
    for xy in _spots(sketch, 8 * amount, 0.4):
        plants.add_sapling(sketch, young, xy)
    if random.random() < 0.65:
        plants.add_herbs(sketch, amount * log_uniform(random, 0.02, 0.6))


def _floor(sketch: Sketch) -> None:
    random = sketch.random
    wind, scatter = random.uniform(0, 7), random.uniform(0.2, 3)
    for xy in _spots(sketch, 10, 0.85):
        debris.add_log(sketch, xy, random.normal(wind, scatter))
    for add, usual, chance in (
        (debris.add_stack, 1, 0.15),
        (debris.add_stump, 4, 0.5),
        (debris.add_rock, 8, 0.35),
    ):
        for xy in _spots(sketch, usual, chance):
            add(sketch, xy)


def _belongings(sketch: Sketch, amount: float) -> None:
    """Built things, anywhere and any way round."""
    random = sketch.random
    for add in (built.add_pole, built.add_car, built.add_person, built.add_furniture):
        for xy in _spots(sketch, 2 * amount, 0.7):
            add(sketch, xy, random.uniform(0, 7))
    for xy in _spots(sketch, amount, 0.7):
        built.add_building(sketch, xy, random.uniform(0, 7), *random.uniform([2, 2, 2], [7, 5, 4.5]))
    for xy in _spots(sketch, 1.5 * amount, 0.6):
        built.add_fence(sketch, xy, random.uniform(0, 7), random.uniform(3, 20))
    for xy in _spots(sketch, 0.5 * amount, 0.3):
        built.add_wires(sketch, xy, random.uniform(0, 7))


def forest(sketch: Sketch) -> None:
    """From thicket to old growth, with all that lies in it, and at times a hut or a fence."""
    random = sketch.random
    habits = random.choice(["spruce", "pine", "broadleaf"], random.integers(1, 4), p=[0.3, 0.25, 0.45])
    dbh, stools = log_uniform(random, 0.1, 0.5), random.choice([0.02, 0.1, 0.35])
    _stand(sketch, list(habits), dbh, max(dbh**0.6 * random.uniform(7.5, 13), 2.8), stools, _MARGIN)
    if random.random() < 0.35:
        _stand(sketch, [str(random.choice(["spruce", "broadleaf"]))], 0.07, random.uniform(5, 9), stools, 0)
    _undergrowth(sketch, 1)
    _floor(sketch)
    if random.random() < 0.25:
        _belongings(sketch, 0.7)


def crowded(sketch: Sketch) -> None:
    """Nothing but trees, so close that their crowns run through one another."""
    random = sketch.random
    count, dbh = (
        (1, random.uniform(0.12, 0.22)) if random.random() < 0.65 else (4, random.uniform(0.16, 0.29))
    )
    habits = random.choice(["spruce", "pine", "broadleaf"], count, p=[0.15, 0.5, 0.35])
    _stand(sketch, list(habits), dbh, dbh**0.7 * random.uniform(4.5, 8.5), 0.05, -sketch.land.size / 8)


def layered(sketch: Sketch) -> None:
    """Nothing but trees, of four kinds and sizes, so that some are overtopped and some are bare."""
    random = sketch.random
    for dbh in random.uniform([0.09, 0.14, 0.2, 0.28], [0.16, 0.22, 0.3, 0.45]):
        habit = str(random.choice(["spruce", "pine", "broadleaf", "open"], p=[0.15, 0.15, 0.55, 0.15]))
        _stand(sketch, [habit], dbh, random.uniform(5, 8), 0.03, -sketch.land.size / 6)


def park(sketch: Sketch) -> None:
    """A garden, a yard or an orchard: low, wide trees among built things."""
    random = sketch.random
    if random.random() < 0.4:
        _stand(sketch, ["orchard"], random.uniform(0.1, 0.22), random.uniform(3.5, 6), 0, 0)
    else:
        habits = ["open", str(random.choice(["open", "spruce", "pine", "broadleaf"]))]
        _stand(sketch, habits, random.uniform(0.15, 0.5), random.uniform(6, 11), 0.12, _MARGIN)
    _undergrowth(sketch, 0.5)
    _belongings(sketch, 1.3)
    if random.random() < 0.3:
        _floor(sketch)


def street(sketch: Sketch) -> None:
    """A road along x through the middle of the plot, and on each side cars, poles, trees and houses."""
    random, size = sketch.random, sketch.land.size

    def row(y: float, gap: float, chance: float) -> Array:
        x = np.arange(random.uniform(0, gap), size, gap)
        spots = np.column_stack([x, np.full(len(x), y)]) + random.normal(0, [0.08 * gap, 0.2], (len(x), 2))
        return spots[random.random(len(x)) < chance]

    for side, turn in ((1, 0.0), (-1, math.pi)):
        kerb = size / 2 + side * random.uniform(3.5, 7)
        garden = kerb + side * random.uniform(1.5, 4)
        front, bare = garden + side * random.uniform(0, 8), random.random() < 0.25
        for xy in row(kerb - side * 1.1, 6.5, random.uniform(0, 0.9)):
            built.add_car(sketch, xy, turn)
        for add, gap in ((built.add_pole, 7), (built.add_person, 9), (built.add_furniture, 10)):
            for xy in row(kerb + side * random.uniform(0.3, 2), gap, random.uniform(0.2, 0.9)):
                add(sketch, xy, turn + math.pi)
        if random.random() < 0.45:
            built.add_wires(sketch, np.array([random.uniform(0, size), kerb + side * 0.4]), turn)
        for y, habits in (
            (kerb + side, ["open"]),
            ((garden + front) / 2, ["open", "open", "broadleaf", "spruce"]),
        ):
            species, dbh = (
                plants.draw_species(random, str(random.choice(habits)), bare),
                log_uniform(random, 0.1, 0.6),
            )
            for xy in row(y, 3 + dbh * random.uniform(8, 25), random.uniform(0, 1.2)):
                stems = 1 + (random.random() < 0.08) * int(random.integers(1, 4))
                plants.add_stool(
                    sketch, species, xy, dbh * random.lognormal(0, 0.25), stems, random.exponential(0.04)
                )
        for xy in row(garden + side * 0.8, 2.5, random.uniform(0, 0.5)):
            plants.add_shrub(sketch, xy, log_uniform(random, 0.6, 3), bare)
        x = random.uniform(-8, 4)
        while x < size:
            width = random.uniform(6, 22)
            start = x if side > 0 else x + width
            if random.random() < 0.7:
                corner = np.array([start, front + side * random.uniform(0, 2)])
                built.add_building(
                    sketch, corner, turn, width, random.uniform(5, 12), log_uniform(random, 3, 24)
                )
            if (edge := random.random()) < 0.4:
                built.add_fence(sketch, np.array([start, garden]), turn, width)
            elif edge < 0.6:
                plants.add_hedge(sketch, np.array([x, garden]), np.array([x + width, garden]))
            x += width + random.exponential(3)


SCENES: dict[str, tuple[Callable[[Sketch], None], float, float]] = {
    "forest": (forest, 20.0, 0.58),
    "street": (street, 36.0, 0.27),
    "park": (park, 22.0, 0.15),
    "crowded": (crowded, 11.0, 0.0),
    "layered": (layered, 16.0, 0.0),
}
"""Each scene's layout, its usual size, and how often it is drawn when none is asked for."""
