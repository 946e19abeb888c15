"""Settle an input's unit and up axis, and notice when they are not what they are taken to be."""

import numpy as np

from forestseg.errors import UserError, warn
from forestseg.frame import Frame
from forestseg.io.limits import PRECISE_REACH
from forestseg.io.options import METRES_PER_UNIT, ReadOptions
from forestseg.io.stored_points import Part

_SAMPLE_POINTS = 50_000
# Fewer points than this say nothing about the shape of a scene.
_MIN_POINTS, _MIN_VOTES = 200, 30
# The tallest trees reach 116 m, or 380 ft: a cloud that is much deeper than that is in a smaller unit.
_MAX_DEPTH = 500.0
# A tenth of a degree is about 10 km.
_MAX_DEGREES = 0.1


def choose_frame(parts: list[Part], options: ReadOptions) -> Frame:
    """The frame that the options or the CRS give. Refuses degrees and likely millimetres."""
    first, sample = parts[0], sample_points(parts)
    units = first.units or (1.0, 1.0)
    if options.unit is not None:
        units = (METRES_PER_UNIT[options.unit],) * 2
    elif problem := unit_problem(first, sample, options.up or "z"):
        raise UserError(problem)
    if options.up is None and (doubt := up_axis_doubt(first, sample)):
        warn(doubt)
    if len(sample):
        reach = np.quantile(np.abs(sample - np.median(sample, 0)).max(1), 0.9, method="lower") * units[0]
        if reach > PRECISE_REACH:
            warn(
                f"The points lie up to {reach / 1000:,.0f} km from their middle, where positions are held "
                "less exactly than 1 mm. Check the unit, and run distant plots apart with --each."
            )
    return Frame(units[0], units[1], options.up or "z")


def sample_points(parts: list[Part]) -> np.ndarray:
    """(n, 3) points taken evenly through the parts."""
    step = max(sum(part.count for part in parts) // _SAMPLE_POINTS, 1)
    return np.concatenate([part.coordinates(slice(None, None, step)) for part in parts])


def unit_problem(part: Part, sample: np.ndarray, up: str = "z") -> str | None:
    """Why the coordinates cannot be taken as they are, if they cannot."""
    mend = (
        "Reproject it to a CRS in metres or feet, such as its UTM zone; if it is in metres, set read.unit=m."
    )
    if part.crs is not None:
        from forestseg.io.crs import crs_name, is_geographic

        if is_geographic(part.crs):
            return f"{part.path} is in degrees of longitude and latitude ({crs_name(part.crs)}). {mend}"
    if part.units is not None or len(sample) < 2:
        return None
    if looks_like_degrees(sample):
        return f"{part.path} seems to be in degrees of longitude and latitude. {mend}"
    if len(sample) >= _MIN_POINTS:
        depth = _depth(sample, "xyz".index(up[-1]))
        if depth > _MAX_DEPTH and up == "z" and up_axis_doubt(part, sample):
            depth = _depth(sample, 1)
        if depth > _MAX_DEPTH:
            return (
                f"{part.path} is likely in millimetres: in metres, its vegetation would be {depth:,.0f} m "
                "deep. Set read.unit=mm (or cm), or read.unit=m if it is in metres after all."
            )
    return None


def looks_like_degrees(sample: np.ndarray) -> bool:
    """Whether (n, 3) points could be longitudes and latitudes, and are far too narrow for their height."""
    low, high = np.quantile(sample, [0.01, 0.99], axis=0)
    across, height = (high - low)[:2].max(), (high - low)[2]
    place = np.sort(np.abs(high[:2]))
    on_the_globe = place[0] <= 90 and 1 < place[1] <= 360
    return bool(on_the_globe and 0 < across < _MAX_DEGREES and height > 500 * across)


def _depth(sample: np.ndarray, axis: int) -> float:
    """How deep the cloud is along an axis in its deeper columns. Relief adds little to it."""
    others = np.delete(sample, axis, 1)
    low, high = np.quantile(others, [0.01, 0.99], axis=0)
    cells = int(np.clip(np.sqrt(len(sample) / 50), 2, 32))
    cell = max((high - low).max() / cells, 1e-9)
    index = np.clip((others - low) // cell, -1, cells + 1).astype(int) + 1
    column = index[:, 0] * (cells + 3) + index[:, 1]
    order = np.lexsort((sample[:, axis], column))
    _, start, count = np.unique(column[order], return_index=True, return_counts=True)
    values = sample[order, axis]
    depths = (values[start + count * 9 // 10] - values[start + count // 10])[count >= 10]
    depth = float(np.quantile(depths, 0.9)) if len(depths) else 0.0
    return depth if depth > cell else 0.0  # bare slopes of up to 45° are no deeper than a cell is wide


def up_axis_doubt(part: Part, sample: np.ndarray) -> str | None:
    """A warning if the scene seems to stand along y, as phones and many 3D programs save it."""
    if part.crs is not None or len(sample) < _MIN_POINTS:
        return None
    low, high = np.quantile(sample, [0.002, 0.998], axis=0)
    points = sample[((sample >= low) & (sample <= high)).all(1)] - low
    extent = high - low
    if extent.min() <= 0 or not (_stands_along_y(points, extent) or _is_tree_along_y(points, extent)):
        return None
    return (
        f"{part.path} is likely Y-up, as phone scans are: it seems to stand along y, not z. "
        "If so, set read.up=y; if not, read.up=z."
    )


def _stands_along_y(points: np.ndarray, extent: np.ndarray) -> bool:
    """Whether the scene votes for y: ground faces up and stems run up, while the rest favours no axis."""
    cells = np.sort(extent)[1] / np.array([8, 16, 32])
    flat, linear = np.sum([_patch_votes(points, cell) for cell in cells], 0)
    total = flat + linear

    def y_wins(votes: np.ndarray) -> bool:
        return bool(votes[1] >= max(_MIN_VOTES, 2 * votes[0], 2 * votes[2]))

    return y_wins(total) or (y_wins(linear) and bool(total[1] > total[2]))


def _patch_votes(points: np.ndarray, cell: float) -> np.ndarray:
    """(2, 3): for each axis, the cubes whose points form a sheet that faces it, and a line along it."""
    keys = (points // cell) @ [1.0, 2.0**16, 2.0**32]
    _, patch, count = np.unique(keys, return_inverse=True, return_counts=True)
    centre = np.stack([np.bincount(patch, values) for values in points.T], 1) / count[:, None]
    offset = (points - centre[patch]).T
    scatter = np.stack([np.bincount(patch, a * b) for a in offset for b in offset], 1).reshape(-1, 3, 3)
    values, vectors = np.linalg.eigh(scatter[count >= 6])
    least, middle, most = values.T
    normals = vectors[(least < 0.1 * middle) & (middle > 0.3 * most), :, 0]
    directions = vectors[middle < 0.2 * most, :, 2]
    return np.array([(np.abs(normals) > 0.8).sum(0), (np.abs(directions) > 0.95).sum(0)])


def _is_tree_along_y(points: np.ndarray, extent: np.ndarray) -> bool:
    """Whether the low end of y is a lone stem, and the low end of z is not."""

    def foot_width(axis: int) -> float:
        foot = np.delete(points[points[:, axis] < 0.1 * extent[axis]], axis, 1)
        if len(foot) < 10:
            return np.nan
        low, high = np.quantile(foot, [0.05, 0.95], axis=0)
        return float((high - low).max() / np.delete(extent, axis).min())

    return bool(extent[1] > extent[2] and foot_width(1) < 0.2 and foot_width(2) > 2 * foot_width(1))
