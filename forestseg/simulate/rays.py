"""Cast a scanner's grid of rays at a forest, and find the first surface that each meets."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from forestseg.simulate.forest import Forest
from forestseg.simulate.sampling import ON_GROUND, ON_NOTHING, chunks
from forestseg.simulate.shapes import Array, Leaves, Wood, dot, norm, number_runs, unit

# The ground is taken as straight over this length, which is wrong by about 0.1 mm on the usual bumps.
_PROFILE_STEP = 0.05
_NEAREST = 0.3  # a scanner is blind to what is nearer


@dataclass(frozen=True)
class Rays:
    """Rays from `eye`. Ray `column * len(elevations) + row` has that column's azimuth and row's elevation.

    Attributes:
        azimuths: (C,) radians from +x towards +y, evenly spaced over the full circle.
        elevations: (R,) radians above the level, evenly spaced and ascending, R ≥ 2.
    """

    eye: Array
    azimuths: Array
    elevations: Array

    def __len__(self) -> int:
        return len(self.azimuths) * len(self.elevations)

    def directions(self, ray: Array) -> Array:
        column, row = np.divmod(ray, len(self.elevations))
        level = np.cos(self.elevations)[row]
        x, y = np.cos(self.azimuths)[column] * level, np.sin(self.azimuths)[column] * level
        return np.column_stack([x, y, np.sin(self.elevations)[row]])

    def near(self, centre: Array, radius: Array) -> Iterator[tuple[Array, Array]]:
        """Pairs of a sphere and a ray, in pieces, among which are all those that meet."""
        offset = centre - self.eye
        level = np.hypot(offset[:, 0], offset[:, 1])
        turn, tilt = 2 * np.pi / len(self.azimuths), self.elevations[1] - self.elevations[0]
        azimuth = (np.arctan2(offset[:, 1], offset[:, 0]) - self.azimuths[0]) / turn
        elevation = (np.arctan2(offset[:, 2], level) - self.elevations[0]) / tilt
        wide, tall = _half_angle(radius, level) / turn, _half_angle(radius, norm(offset)) / tilt
        left, bottom = (
            np.ceil(azimuth - wide).astype(np.int64),
            np.ceil(elevation - tall).clip(0).astype(np.int64),
        )
        columns = np.floor(azimuth + wide).astype(np.int64) - left + 1
        rows = (
            np.floor(elevation + tall).clip(max=len(self.elevations) - 1).astype(np.int64) - bottom + 1
        ).clip(0)
        for sphere, place in chunks(columns * rows):
            column, row = np.divmod(place, rows[sphere])
            column = (column + left[sphere]) % len(self.azimuths)
            yield sphere, column * len(self.elevations) + row + bottom[sphere]


def cast(forest: Forest, rays: Rays) -> tuple[Array, Array]:
    """For each ray, the distance to the first surface and its number, or infinity and `ON_NOTHING`."""
    distance, surface = _cast_at_ground(forest, rays)
    wood, leaves = forest.wood, forest.leaves

    def record(
        ray: Array, shape: Array, meet: Callable[..., Array], shapes: Wood | Leaves, first: int
    ) -> None:
        directions = rays.directions(ray)
        found = meet(shapes, shape, rays.eye, directions)
        hit = np.flatnonzero((found > _NEAREST) & (found < distance[ray]))
        xyz = rays.eye + found[hit, None] * directions[hit]
        hit = hit[xyz[:, 2] >= forest.terrain.local_height(xyz)]
        np.minimum.at(distance, ray[hit], found[hit])
        hit = hit[found[hit] == distance[ray[hit]]]
        surface[ray[hit]] = shape[hit] + first

    # A row of small spheres holds a long cone far more tightly than one large sphere does.
    lengths, radius = wood.lengths(), wood.radius.max(1)
    pixel = norm(wood.start - rays.eye) * (rays.elevations[1] - rays.elevations[0])
    pieces = np.ceil(lengths / (2 * np.maximum(radius, pixel))).astype(np.int64)
    cone, place = number_runs(pieces)
    centre = wood.start[cone] + ((place + 0.5) / pieces[cone])[:, None] * (wood.end - wood.start)[cone]
    for piece, ray in rays.near(centre, np.hypot(radius, lengths / pieces / 2)[cone]):
        record(ray, cone[piece], meet_cones, wood, 0)
    for leaf, ray in rays.near(leaves.centre, norm(leaves.major)):
        record(ray, leaf, meet_leaves, leaves, len(lengths))
    return np.where(surface == ON_NOTHING, np.inf, distance), surface


def meet_cones(wood: Wood, cone: Array, eye: Array, directions: Array) -> Array:
    """(N,) distance along each direction from `eye` to the outside of its cone; infinity for a miss."""
    axis, offset = wood.end[cone] - wood.start[cone], eye - wood.start[cone]
    length = norm(axis)
    axis /= length[:, None]
    taper = (wood.radius[cone, 1] - wood.radius[cone, 0]) / length
    along, speed = dot(offset, axis), dot(directions, axis)
    radius = wood.radius[cone, 0] + taper * along
    a = 1 - speed**2 * (1 + taper**2)
    b = dot(offset, directions) - along * speed - radius * taper * speed
    c = dot(offset, offset) - along**2 - radius**2
    with np.errstate(invalid="ignore", divide="ignore"):
        distance = (-b - np.sqrt(b**2 - a * c)) / a
        share = (along + distance * speed) / length
    return np.where((share >= 0) & (share <= 1), distance, np.inf)


def meet_leaves(leaves: Leaves, leaf: Array, eye: Array, directions: Array) -> Array:
    """(N,) distance along each direction from `eye` to its leaf; infinity for a miss."""
    major, minor, offset = leaves.major[leaf], leaves.minor[leaf], leaves.centre[leaf] - eye
    normal = np.cross(major, minor)
    with np.errstate(invalid="ignore", divide="ignore"):
        distance = dot(offset, normal) / dot(directions, normal)
        on_plane = distance[:, None] * directions - offset
        reach = (dot(on_plane, major) / dot(major, major)) ** 2 + (
            dot(on_plane, minor) / dot(minor, minor)
        ) ** 2
    return np.where(reach <= 1, distance, np.inf)


def normals(forest: Forest, xyz: Array, surface: Array) -> Array:
    """(N, 3) unit normal of each point's numbered surface, of either sign."""
    wood, leaves = forest.wood, forest.leaves
    result = np.empty_like(xyz)
    on_ground, on_leaf = surface == ON_GROUND, surface >= len(wood.start)
    on_wood = ~(on_ground | on_leaf)
    cone, leaf = surface[on_wood], surface[on_leaf] - len(wood.start)
    axis, offset = unit(wood.end - wood.start)[cone], xyz[on_wood] - wood.start[cone]
    result[on_wood] = unit(offset - dot(offset, axis)[:, None] * axis)
    result[on_leaf] = unit(np.cross(leaves.major[leaf], leaves.minor[leaf]))
    result[on_ground] = forest.terrain.normals(xyz[on_ground])
    return result


def _half_angle(radius: Array, distance: Array) -> Array:
    return np.where(radius < distance, np.arcsin(radius / np.maximum(distance, radius)), np.pi)


def _cast_at_ground(forest: Forest, rays: Rays) -> tuple[Array, Array]:
    """Walk out along each azimuth: a ray lands where the horizon so far first rises to its elevation."""
    distance = np.full((len(rays.azimuths), len(rays.elevations)), np.inf)
    farthest = np.hypot(*np.maximum(rays.eye[:2], forest.size - rays.eye[:2]))
    out = np.arange(0, farthest + 2 * _PROFILE_STEP, _PROFILE_STEP)
    slopes = np.tan(rays.elevations)
    for column, azimuth in enumerate(rays.azimuths if forest.size else ()):
        z = forest.terrain.local_height(rays.eye[:2] + out[:, None] * [np.cos(azimuth), np.sin(azimuth)])
        z -= rays.eye[2]
        far = np.searchsorted(np.maximum.accumulate(z[1:] / out[1:]), slopes) + 1
        row = np.flatnonzero(far < len(out))
        far = far[row]
        before, after = slopes[row] * out[far - 1] - z[far - 1], slopes[row] * out[far] - z[far]
        distance[column, row] = (out[far - 1] + _PROFILE_STEP * before / (before - after)) * np.hypot(
            1, slopes[row]
        )
    of_ray = distance.ravel()
    ray = np.flatnonzero(np.isfinite(of_ray))
    xy = (rays.eye + of_ray[ray, None] * rays.directions(ray))[:, :2]
    surface = np.full(len(rays), ON_NOTHING)
    surface[ray[((xy >= 0) & (xy <= forest.size)).all(1)]] = ON_GROUND
    return of_ray, surface
