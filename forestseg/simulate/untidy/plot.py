"""An untidy plot from a seed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from forestseg.cloud import PointCloud
from forestseg.errors import UserError
from forestseg.simulate.forest import checked_origin, require_count
from forestseg.simulate.habits import require_within
from forestseg.simulate.shapes import Columns
from forestseg.simulate.untidy.land import Land, shape_land
from forestseg.simulate.untidy.scenes import SCENES
from forestseg.simulate.untidy.sensors import SENSORS, one_of_each, with_ghosts
from forestseg.simulate.untidy.sketch import SOIL, Sketch, log_uniform

# How often each of `SENSORS` scans a street, and any other scene.
_ON_STREETS, _ELSEWHERE = (0.1, 0.1, 0.75, 0.0, 0.05, 0.0), (0.42, 0.28, 0.08, 0.05, 0.17, 0.0)
_SPECKS_PER_POINT = 2
_COLUMNS = ("ref_tree", "x", "y", "z", "field_dbh_cm", "height_m", "stool_id", "dead")
_WHOLE = ("ref_tree", "stool_id", "dead")


@dataclass(frozen=True)
class UntidyPlot:
    """A scanned plot and its truth.

    Attributes:
        cloud: with `ref_kind` (the kinds of `forestseg.scene`; 0 for ground and ghosts), `ref_ground`,
            and `ref_tree` and `ref_log` (0 for none). Its origin is the plot's corner.
        trees: `ref_tree, x, y, z, field_dbh_cm, height_m, stool_id, dead` of each tree that has points. Some
            stand just outside the plot.
        land: the true ground, from that corner.
        scene, sensor: the ones that were asked for or drawn.
    """

    cloud: PointCloud
    trees: Columns
    land: Land
    scene: str
    sensor: str


def simulate_untidy(
    seed: int = 0,
    *,
    scene: str | None = None,
    sensor: str | None = None,
    size: float | None = None,
    points: int = 200_000,
    origin: Sequence[float] = (0.0, 0.0, 0.0),
) -> UntidyPlot:
    """Make up a plot and scan it. All that is not given is drawn from the seed, over wide ranges.

    Args:
        scene: `forest`, `street`, `park`; or `crowded` or `layered`, which have only trees.
        sensor: `tripod`, `handheld`, `vehicle`, `drone`; or `everywhere` or `patchwork`, without shadows.
        size: edge of the square plot, metres; by default 11 to 36, by the scene.
        points: the most that the cloud may have. It sets the finest detail, and the time taken.
        origin: world position of the plot's south-west corner.
    """
    require_count(seed=seed, points=points)
    require_within("", 1000, 20_000_000, points=points)
    corner, random = checked_origin(origin), np.random.default_rng(seed)
    scene = _choose("scene", scene, SCENES, [often for _, _, often in SCENES.values()], random)
    sensor = _choose("sensor", sensor, SENSORS, _ON_STREETS if scene == "street" else _ELSEWHERE, random)
    lay_out, usual_size, _ = SCENES[scene]
    size = usual_size if size is None else size
    require_within("", 4, 200, size=size)

    sketch = Sketch(shape_land(random, float(size), paved=scene == "street"), random)
    lay_out(sketch)
    specks = sketch.specks(_SPECKS_PER_POINT * points)
    xyz, speck = with_ghosts(SENSORS[sensor](specks, sketch.land, random), specks, sketch.land, random)
    kept = np.arange(len(speck))
    if random.random() < 0.5:  # many clouds come thinned on a grid
        kept = one_of_each(np.floor(xyz / log_uniform(random, 0.02, 0.12)))
    if len(kept) > points:
        kept = kept[np.sort(random.choice(len(kept), points, replace=False, shuffle=False))]
    xyz, speck = xyz.take(kept, 1), speck[kept]

    kind, tree, log = specks.label.take(speck, 1) * (speck >= 0)
    ground = (specks.form[speck] == SOIL) & (speck >= 0)
    fields = {
        "ref_kind": kind.astype(np.uint8),
        "ref_tree": tree,
        "ref_log": log,
        "ref_ground": ground.astype(np.uint8),
    }
    cloud = PointCloud(
        torch.from_numpy(xyz.T.copy()),
        corner,
        {name: torch.from_numpy(values) for name, values in fields.items()},
    )
    seen = [sketch.trees[number] for number in np.flatnonzero(np.bincount(tree)[1:])]
    trees = {
        name: np.array([row[name] for row in seen], np.int64 if name in _WHOLE else float)
        for name in _COLUMNS
    }
    trees |= {axis: trees[axis] + start for axis, start in zip("xyz", corner, strict=True)}
    return UntidyPlot(cloud, trees, sketch.land, scene, sensor)


def _choose(
    key: str, given: str | None, names: Iterable[str], odds: Iterable[float], random: np.random.Generator
) -> str:
    names = list(names)
    drawn = names[random.choice(len(names), p=list(odds))]
    if given is not None and given not in names:
        raise UserError(f"{key} must be one of {', '.join(names)}, but is {given!r}.")
    return given or drawn
