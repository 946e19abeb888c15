"""Lay out a plot: its ground, and where its trees and shrubs stand."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from forestseg.errors import UserError
from forestseg.simulate.growth import grow
from forestseg.simulate.habits import TreeSpec, require_within
from forestseg.simulate.shapes import Array, Columns, Leaves, Terrain, Wood, join, norm

# Stems and shrubs on a hectare. The orchard's trees stand 4.5 m by 3.5 m apart.
_DENSITY = {"conifer": (600, 200), "broadleaf": (375, 300), "mixed": (475, 300), "orchard": (635, 0)}
_ROW_RATIO = 4.5 / 3.5
_WAVELENGTHS = np.geomspace(14, 0.7, 8)
_MOST_PLANTS = 5000  # their leaves take about 8 GB
_LAYOUT, _TERRAIN, _GROWTH, _SHRUBS = range(4)


@dataclass(frozen=True)
class Forest:
    """The geometry of a plot, before any point is taken from it.

    Attributes:
        size: the ground covers [0, size] in x and y from `terrain.origin`; 0 for a tree alone.
        specs: each plant as it was asked for.
        feet, ref_tree: (P, 3) and (P,) for each plant; a shrub's `ref_tree` is 0.
        trees, branches: the truth, with positions in world coordinates.
    """

    seed: int
    size: float
    terrain: Terrain
    wood: Wood
    leaves: Leaves
    specs: tuple[TreeSpec, ...]
    feet: Array
    ref_tree: Array
    trees: Columns
    branches: Columns


def grow_plot(
    kind: str = "conifer",
    *,
    seed: int = 0,
    size: float = 20.0,
    trees: int | Sequence[TreeSpec] | None = None,
    slope_deg: float = 5.0,
    bumpiness: float = 0.1,
    shrubs: int | None = None,
    origin: Sequence[float] = (0.0, 0.0, 0.0),
) -> Forest:
    """Grow a square plot.

    Args:
        kind: `conifer`, `broadleaf`, `mixed` or `orchard`.
        size: edge length, metres.
        trees: how many, or the trees themselves; by default, as many as is usual for the kind.
        slope_deg: the ground rises along +x at this angle.
        bumpiness: standard deviation of the ground about that plane, metres.
        shrubs: how many; by default, as many as is usual for the kind.
        origin: world position of the plot's south-west corner.
    """
    if kind not in _DENSITY:
        raise UserError(f"kind must be one of {', '.join(_DENSITY)}, but is {kind!r}.")
    require_within("", 0.5, 1000, size=size)
    require_within("", -60, 60, slope_deg=slope_deg)
    require_within("", 0, 2, bumpiness=bumpiness)
    corner = checked_origin(origin)
    usual_trees, usual_shrubs = (round(density * size**2 / 1e4) for density in _DENSITY[kind])
    trees = max(usual_trees, 1) if trees is None else trees
    shrubs = usual_shrubs if shrubs is None else shrubs
    require_count(seed=seed, shrubs=shrubs)
    if not isinstance(trees, Sequence) or isinstance(trees, str):
        require_count(trees=trees)
    elif not all(isinstance(tree, TreeSpec) for tree in trees):
        raise UserError("trees must be a count or a list of TreeSpec.")
    if (len(trees) if isinstance(trees, Sequence) else trees) + shrubs > _MOST_PLANTS:
        raise UserError(f"A plot holds at most {_MOST_PLANTS} trees and shrubs: lower size or trees.")

    if not isinstance(trees, Sequence):
        trees = _lay_out(kind, trees, size, np.random.default_rng([seed, _LAYOUT]))
    spots = np.random.default_rng([seed, _SHRUBS]).uniform(0, size, (shrubs, 2)).tolist()
    specs = (*trees, *(TreeSpec("shrub", x, y) for x, y in spots))
    terrain = _terrain(slope_deg, bumpiness, np.random.default_rng([seed, _TERRAIN]))
    return _plant(specs, replace(terrain, origin=corner), size, seed)


def grow_tree(spec: TreeSpec | str = "broadleaf", *, seed: int = 0) -> Forest:
    """Grow one tree, given as a `TreeSpec` or by its kind, with its foot at z = 0 and no ground."""
    require_count(seed=seed)
    flat = Terrain(np.zeros(2), np.zeros((0, 2)), np.zeros(0), np.zeros(0))
    return _plant((TreeSpec(spec) if isinstance(spec, str) else spec,), flat, 0.0, seed)


def checked_origin(origin: Sequence[float]) -> tuple[float, float, float]:
    """The world position of a plot's corner."""
    if not isinstance(origin, Sequence) or len(origin) != 3:
        raise UserError(f"origin must be three numbers, [x,y,z], but is {origin!r}.")
    for value in origin:
        require_within("", -1e8, 1e8, origin=value)
    x, y, z = map(float, origin)
    return x, y, z


def require_count(**values: object) -> None:
    """Refuse settings that are not whole numbers from 0 up."""
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 0:
            raise UserError(f"{name} must be a whole number from 0 up, but is {value!r}.")


def _terrain(slope_deg: float, bumpiness: float, rng: np.random.Generator) -> Terrain:
    heading, phases = rng.uniform(0, 2 * math.pi, (2, len(_WAVELENGTHS)))
    waves = 2 * math.pi / _WAVELENGTHS[:, None] * np.column_stack([np.cos(heading), np.sin(heading)])
    amplitudes = bumpiness * math.sqrt(2) * _WAVELENGTHS / np.linalg.norm(_WAVELENGTHS)
    return Terrain(np.array([math.tan(math.radians(slope_deg)), 0.0]), waves, phases, amplitudes)


def _lay_out(kind: str, count: int, size: float, rng: np.random.Generator) -> list[TreeSpec]:
    spots = _rows(count, size, rng) if kind == "orchard" else _scatter(count, size, rng)
    specs = []
    for x, y in spots.tolist():
        own = str(rng.choice(["conifer", "broadleaf"])) if kind == "mixed" else kind
        lean = min(abs(rng.normal(0, 1.5 if own == "conifer" else 3.0)), 10.0)
        specs.append(TreeSpec(own, x, y, lean_deg=lean, lean_azimuth_deg=90 - rng.uniform(0, 360)))
    return specs


def _rows(count: int, size: float, rng: np.random.Generator) -> Array:
    rows = max(round(math.sqrt(count / _ROW_RATIO)), 1)
    in_row = max(math.ceil(count / rows), 1)
    row, place = np.divmod(np.arange(count), in_row)
    return np.column_stack([(row + 0.5) / rows, (place + 0.5) / in_row]) * size + rng.normal(
        0, 0.08, (count, 2)
    )


def _scatter(count: int, size: float, rng: np.random.Generator) -> Array:
    """Each tree takes the roomiest of several random spots, as trees that compete for light end up doing."""
    margin = min(1.5, size / 4)
    spots = rng.uniform(margin, size - margin, (count, 12, 2))
    for tree in range(1, count):
        room = norm(spots[tree, :, None] - spots[:tree, 0]).min(1)
        spots[tree, 0] = spots[tree, room.argmax()]
    return spots[:, 0]


def _plant(specs: tuple[TreeSpec, ...], terrain: Terrain, size: float, seed: int) -> Forest:
    xy = np.array([(spec.x, spec.y) for spec in specs], float).reshape(-1, 2)
    feet = np.column_stack([xy, terrain.local_height(xy)])
    is_tree = np.array([spec.kind != "shrub" for spec in specs], bool)
    ref_tree = is_tree.cumsum() * is_tree
    points, whole, real = np.zeros((0, 3)), np.zeros(0, np.int64), np.zeros(0)
    woods = [Wood(points, points, np.zeros((0, 2)), whole, whole, whole)]
    leaves = [Leaves(points, points, points, whole)]
    tables = [
        dict.fromkeys(("ref_branch", "ref_tree", "parent", "order"), whole)
        | dict.fromkeys(("length_m", "inclination_deg", "diameter_cm"), real)
    ]
    figures, cones, branches = [], 0, 0
    for index, (spec, foot) in enumerate(zip(specs, feet, strict=True)):
        plant = grow(spec, np.random.default_rng([seed, _GROWTH, index]))
        wood, table = plant.wood, plant.branches
        branch = np.where(wood.branch > 0, wood.branch + branches, 0) * is_tree[index]
        buried_in = np.where(wood.buried_in < 0, -1, wood.buried_in + cones)
        woods.append(
            Wood(wood.start + foot, wood.end + foot, wood.radius, wood.plant + index, branch, buried_in)
        )
        leaves.append(
            replace(plant.leaves, centre=plant.leaves.centre + foot, plant=plant.leaves.plant + index)
        )
        cones += len(branch)
        if is_tree[index]:
            ids = {
                name: np.where(table[name] > 0, table[name] + branches, 0)
                for name in ("ref_branch", "parent")
            }
            tables.append(table | ids | {"ref_tree": np.full(len(table["order"]), ref_tree[index])})
            figures.append(plant.figures)
            branches += len(table["order"])

    trees = {
        "ref_tree": ref_tree[is_tree],
        **dict(zip("xyz", (feet[is_tree] + terrain.origin).T, strict=True)),
    }
    for name in _FIGURES:
        trees[name] = np.array([row[name] for row in figures], float)
    trees["branches"] = np.array([len(table["order"]) for table in tables[1:]], np.int64)
    table = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    return Forest(seed, size, terrain, join(woods), join(leaves), specs, feet, ref_tree, trees, table)


_FIGURES = (
    "field_dbh_cm", "height_m", "lean_deg", "crown_base_m", "leaf_area_m2", "stem_volume_m3", "wood_volume_m3"
)  # fmt: skip
