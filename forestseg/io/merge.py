"""Make the parts of several files or scans agree, so that they form one plot."""

from dataclasses import replace
from functools import partial

import numpy as np

from forestseg.errors import UserError, warn
from forestseg.io.stored_points import ALL, Column, Part


def merge_parts(parts: list[Part]) -> list[Part]:
    """The same parts, all with the plot's CRS, units, scanners and intensity scale."""
    return _number_scans(_share_intensity_scale(_share_marks(_share_crs(parts))))


def _share_marks(parts: list[Part]) -> list[Part]:
    """A plot has only the fields of all its inputs, but what one of them marks as noise must stay so."""
    marks = [name for name in ("classification", "withheld") if any(name in part.columns for part in parts)]
    return [
        replace(part, columns={**part.columns, **dict.fromkeys(lacking, partial(_zeros, part.count))})
        if (lacking := [name for name in marks if name not in part.columns])
        else part
        for part in parts
    ]


def _zeros(count: int, rows: slice) -> np.ndarray:
    return np.zeros(len(range(count)[rows]), np.uint8)


def _share_crs(parts: list[Part]) -> list[Part]:
    stated = [part for part in parts if part.crs is not None]
    if len(parts) == 1:
        return parts
    from forestseg.io.crs import crs_name, same_crs

    for part in stated[1:]:
        first, other = str(stated[0].crs), str(part.crs)
        if not same_crs(first, other):
            raise UserError(
                f"The inputs have different CRSs: {stated[0].path} is in {crs_name(first)} and {part.path} "
                f"in {crs_name(other)}. Reproject them to one CRS, or run them apart with --each."
            )
    measured = [(part.path, part.units) for part in parts if part.units is not None]
    for path, units in measured[1:]:
        if not np.allclose(units, measured[0][1], rtol=1e-7):
            raise UserError(
                f"The CRSs of {measured[0][0]} and {path} have different units: convert them to one CRS, or "
                "run them apart with --each."
            )
    for part in parts if stated else []:
        if part.crs is None:
            warn(f"{part.path} has no CRS, so it is taken to share that of {stated[0].path}.")
    crs, shared = stated[0].crs if stated else None, measured[0][1] if measured else None
    return [replace(part, crs=crs, units=shared) for part in parts]


def _share_intensity_scale(parts: list[Part]) -> list[Part]:
    ranges = [part.intensity_range for part in parts if "intensity" in part.columns]
    if not ranges or None in ranges:
        return [replace(part, intensity_range=None) for part in parts]
    shared = ranges[0]
    assert shared is not None
    result = []
    for part in parts:
        columns = dict(part.columns)
        if "intensity" in columns and part.intensity_range and part.intensity_range != shared:
            warn(
                f"Intensities in {part.path} were mapped to the first scan's scale, {shared[0]:g} to "
                f"{shared[1]:g}."
            )
            columns["intensity"] = partial(_rescaled, columns["intensity"], part.intensity_range, shared)
        result.append(replace(part, columns=columns, intensity_range=shared))
    return result


def _rescaled(column: Column, old: tuple[float, float], new: tuple[float, float], rows: slice) -> np.ndarray:
    share = (column(rows).astype(np.float32) - old[0]) / (old[1] - old[0])
    return new[0] + share * (new[1] - new[0])


def _number_scans(parts: list[Part]) -> list[Part]:
    positions = [part.scanners for part in parts if part.scanners is not None]
    if not positions:
        return parts
    if len(positions) < len(parts):
        unknown = next(part.path for part in parts if part.scanners is None)
        warn(f"{unknown} has no scanner position, so none is used. Give them all with read.scanner.")
        return [replace(part, scanners=None) for part in parts]
    scanners, first, result = np.concatenate(positions), 0, []
    for part, own in zip(parts, positions, strict=True):
        ids = part.columns.get("scan_id") if len(own) > 1 else None
        if len(own) > 1 and (ids is None or not np.isin(ids(ALL), np.arange(len(own))).all()):
            raise UserError(
                f"{part.path} has {len(own)} scanner positions, but no field scan_id that counts them from "
                "0: give the right ones with read.scanner."
            )
        columns: dict[str, Column] = {**part.columns, "scan_id": partial(_scan_ids, ids, first, part.count)}
        result.append(replace(part, columns=columns, scanners=scanners))
        first += len(own)
    return result


def _scan_ids(own: Column | None, first: int, count: int, rows: slice) -> np.ndarray:
    return (_zeros(count, rows) if own is None else own(rows)).astype(np.int32) + first
