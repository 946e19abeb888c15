"""What a file holds, in its own units. Works on files that `read` would refuse, and says why it would."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from forestseg.errors import UserError, warn
from forestseg.frame import Frame
from forestseg.io.atomic import PathLike, input_file
from forestseg.io.formats import apply_options, format_of, read_parts
from forestseg.io.merge import merge_parts
from forestseg.io.options import METRES_PER_UNIT, ReadOptions
from forestseg.io.stored_points import ALL, Part
from forestseg.io.units import choose_frame

_CHUNK_POINTS = 2_000_000


def describe(path: PathLike, options: ReadOptions) -> dict[str, Any]:
    """The facts of `forestseg info`, fit for JSON. Count and bounds come from the points, not the header."""
    file = input_file(path)
    if format_of(file) == "las":
        parts, count, boxes = _survey_las(file)
    else:
        parts = read_parts(file, options)
        count, boxes = sum(part.count for part in parts), [_box(part) for part in parts if part.count]
    parts = merge_parts(apply_options(parts, options))
    first, true_unit = parts[0], None
    try:
        frame = choose_frame(parts, options)
        if options.unit is None and first.units and frame != Frame(*first.units, frame.up):
            true_unit = list(frame.units[:2])
    except UserError as problem:
        warn(str(problem))
    crs, units = None, [options.unit or _unit_name(unit) for unit in first.units or (None, None)]
    if first.crs is not None:
        from forestseg.io.crs import crs_name, is_geographic

        crs = crs_name(first.crs)
        units[0] = "degree" if is_geographic(first.crs) and options.unit is None else units[0]
    return {
        "path": str(file),
        "format": first.format,
        "points": count,
        "min": np.min(boxes, (0, 1)).tolist() if boxes else None,
        "max": np.max(boxes, (0, 1)).tolist() if boxes else None,
        "crs": crs,
        "unit": units[0],
        "vertical_unit": units[1],
        "true_unit_m": true_unit,
        "fields": list(dict.fromkeys(name for part in parts for name in part.columns)),
        "scanners": [] if first.scanners is None else first.scanners.tolist(),
        "intensity_range": first.intensity_range and list(first.intensity_range),
    }


def _box(part: Part) -> np.ndarray:
    return np.array([[(values := axis(ALL)).min(), values.max()] for axis in part.axes]).T


def _survey_las(file: Path) -> tuple[list[Part], int, list[np.ndarray]]:
    """A sample of the file, its count and the bounds of its chunks, in bounded memory."""
    from forestseg.io.formats.las import las_chunks, las_part

    count, boxes, picked = 0, [], []
    for part in las_chunks(file, _CHUNK_POINTS, coordinates_only=True):
        assert part.records is not None
        count += part.count
        boxes += [_box(part)] if part.count else []
        picked.append(part.records[:: max(part.header.point_count // 50_000, 1)].copy())
    header = part.header
    if boxes:
        found = np.min(boxes, (0, 1)), np.max(boxes, (0, 1))
        if not (np.abs(np.subtract(found, [header.mins, header.maxs])) <= 2 * np.abs(header.scales)).all():
            warn(f"The bounds in the header of {file} are not those of its points. The points' are used.")
    return [las_part(file, header, np.concatenate(picked))], count, boxes


def _unit_name(metres: float | None) -> str | None:
    if metres is None:
        return None
    known = (name for name, size in METRES_PER_UNIT.items() if math.isclose(size, metres, rel_tol=1e-7))
    return next(known, f"{metres:g} m")
