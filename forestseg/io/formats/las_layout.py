"""Decide where each field goes in a LAS file, and build its header."""

import json
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import laspy
import numpy as np
from laspy.point.dims import OLD_LASPY_NAMES
from laspy.vlrs.known import WktCoordinateSystemVlr
from laspy.vlrs.vlrlist import VLRList

from forestseg.errors import UserError
from forestseg.io.crs import las_crs
from forestseg.io.field_names import distinct
from forestseg.io.formats.las import NOTES_RECORD, NOTES_USER, NOTES_VERSION
from forestseg.io.formats.las_lattice import Lattice
from forestseg.io.stored_points import ALL, NORMALS, Part

# The fields that forestseg computes, each of which depends on those before it.
OUTPUT_FIELDS = {
    "classification": np.uint8,
    "height_above_ground": np.float32,
    "kind": np.uint8,
    "tree_id": np.int32,
    "log_id": np.int32,
    "wood": np.uint8,
    "wood_probability": np.float32,
    "branch_id": np.int32,
}
_COLOURS = ("red", "green", "blue")
_NAME_BYTES = 32
# The record that describes extra fields has room for this many.
_MAX_EXTRA_FIELDS = 341
_MAX_RECORD_BYTES = 65_535
# Records that describe the input's packing, which the output does not share.
_PACKING_USERS = ("laszip encoded", "copc", "LAStools", NOTES_USER)
_PACKING_RECORDS = (("LASF_Spec", 4), ("LASF_Spec", 65535))
_PROJECTION_USERS = ("LASF_Projection", "liblas")


@dataclass(frozen=True)
class Layout:
    """A header, and what fills each of its dimensions.

    Attributes:
        kept: the input field behind each dimension that holds one exactly.
        stretched: for a 16-bit dimension whose field does not fit it, the values that become 0 and 65,535.
        added: the new field behind each dimension that holds one.
        exact_coordinates: whether `source_x`, `source_y` and `source_z` hold what the lattice cannot.
    """

    header: laspy.LasHeader
    lattice: Lattice
    kept: dict[str, str]
    stretched: dict[str, tuple[float, float]]
    added: dict[str, str]
    exact_coordinates: bool


def plan_layout(
    parts: list[Part], added: Mapping[str, np.dtype], lattice: Lattice, exact_coordinates: bool = False
) -> Layout:
    """Find a place for every field of the parts and for the `added` ones, which win a shared name."""
    names = list(dict.fromkeys(name for part in parts for name in part.columns))
    point_format = laspy.PointFormat(_point_format(parts, [*names, *added]))
    standard = {dimension.name: dimension for dimension in point_format.dimensions}
    taken = {*standard, *point_format.dtype().names, *OLD_LASPY_NAMES, "x", "y", "z"}
    new = {name if name in standard else distinct(name, taken, _NAME_BYTES): name for name in added}
    replaced = _replaced(added)
    kept, stretched, exact, extras = {}, {}, [], []
    for name in names:
        holders = [part for part in parts if name in part.columns]
        if name in replaced and (f"source_{name}" in names or all(name in part.computed for part in holders)):
            continue  # an earlier run's result
        if name in standard and name not in replaced and all(_fits(part, standard[name]) for part in holders):
            kept[name] = name
            continue
        place = distinct(
            f"source_{name}" if name in replaced or name in standard else name, taken, _NAME_BYTES
        )
        kept[place] = name
        extras.append(_extra_dimension(place, name, holders))
        if name in standard and name not in replaced:
            exact.append(name)
            if name == "intensity" or name in _COLOURS:
                stretched[name] = _span(name, holders)
    if exact_coordinates:
        extras += [
            laspy.ExtraBytesParams(f"source_{axis}", "f8") for axis in "xyz" if f"source_{axis}" not in kept
        ]
    for place, name in new.items():
        if place not in standard:
            extras.append(laspy.ExtraBytesParams(place, OUTPUT_FIELDS.get(name, added[name])))
    if len(extras) > _MAX_EXTRA_FIELDS:
        raise UserError(
            f"LAS holds {_MAX_EXTRA_FIELDS} extra fields, not {len(extras)}: drop some from the input."
        )
    earlier = [name for name in parts[0].computed if name in kept]
    notes = {"exact": exact, "computed": earlier + [name for name in added if name in OUTPUT_FIELDS]}
    header = _header(parts[0], point_format, extras, lattice, notes)
    return Layout(header, lattice, kept, stretched, new, exact_coordinates)


def _replaced(added: Mapping[str, np.dtype]) -> set[str]:
    """The added fields, and the output fields that they make stale."""
    order = list(OUTPUT_FIELDS)
    first = min((order.index(name) for name in added if name in order), default=len(order))
    return {*added, *order[first:]}


def _point_format(parts: list[Part], names: list[str]) -> int:
    own = {part.header.point_format.id if part.header is not None else None for part in parts}
    if len(own) == 1 and (shared := own.pop()) is not None:
        return int(shared)
    if not all(name in names for name in _COLOURS):
        return 6
    return 8 if "nir" in names else 7


def _fits(part: Part, dimension: Any) -> bool:
    """Whether the standard dimension holds every value of the part's field of that name exactly."""
    name = dimension.name
    if part.header is not None and name in part.header.point_format.standard_dimension_names:
        moved = f"source_{name}"  # by an earlier run, since it did not fit
        return moved in part.columns or moved not in part.header.point_format.dimension_names
    values = part.columns[name](ALL)
    if values.ndim != 1 or dimension.kind == laspy.DimensionKind.FloatingPoint:
        return values.ndim == 1
    whole = values.dtype.kind != "f" or bool((values == np.rint(values)).all())
    return whole and (
        not len(values) or bool(dimension.min <= values.min() and values.max() <= dimension.max)
    )


def _span(name: str, holders: list[Part]) -> tuple[float, float]:
    if name == "intensity" and holders[0].intensity_range is not None:
        return holders[0].intensity_range
    names = _COLOURS if name in _COLOURS else (name,)
    values = np.concatenate(
        [part.columns[n](ALL).ravel() for part in holders for n in names if n in part.columns]
    )
    values = values[np.isfinite(values)]
    return float(values.min(initial=0)), float(values.max(initial=1))


def _extra_dimension(place: str, name: str, holders: list[Part]) -> laspy.ExtraBytesParams:
    """The input's own description of the field where all parts share one, else a type that holds them all."""
    own = [
        next((d for d in part.header.point_format.extra_dimensions if d.name == name), None)
        if part.header
        else None
        for part in holders
    ]
    first = own[0]
    rewritten = name == "scan_id" or (name in NORMALS and holders[0].moved)
    if (
        first is not None
        and not rewritten
        and all(d is not None and _packing(d) == _packing(first) for d in own)
    ):
        return laspy.ExtraBytesParams(
            place, first.dtype, first.description, first.offsets, first.scales, first.no_data
        )
    samples = [part.columns[name](slice(0)) for part in holders]
    if len({sample.shape for sample in samples}) > 1:
        raise UserError(
            f"The inputs hold different numbers of values in the field {name!r}: rename it in one."
        )
    return laspy.ExtraBytesParams(place, storable(np.result_type(*samples), samples[0].shape[1:]))


def _packing(dimension: Any) -> tuple[object, ...]:
    return dimension.dtype, str(dimension.scales), str(dimension.offsets)


def storable(dtype: np.dtype, shape: tuple[int, ...] = ()) -> np.dtype:
    """The nearest type that LAS has, for one point's values."""
    if dtype.kind not in "biuf" or len(shape) > 1 or (shape > (3,) and dtype != np.uint8):
        raise UserError(f"A LAS field holds up to 3 numbers a point, not {dtype} of shape {shape}: split it.")
    dtype = np.dtype({"bool": "u1", "float16": "f4"}.get(dtype.name, dtype.name))
    return np.dtype((dtype, shape)) if shape else dtype


def _header(
    part: Part,
    point_format: Any,
    extras: list[laspy.ExtraBytesParams],
    lattice: Lattice,
    notes: dict[str, Any],
) -> laspy.LasHeader:
    header = laspy.LasHeader(version="1.4", point_format=point_format)
    header.scales, header.offsets = lattice.scales, lattice.offsets
    header.generating_software = "forestseg"
    header.evlrs = VLRList()
    source = part.header
    # Formats from 6 on must give their CRS as WKT, so older GeoTIFF keys go only with their own format.
    own_crs = (
        source is not None and source.point_format.id == point_format.id and las_crs(source)[0] == part.crs
    )
    if source is not None:
        header.file_source_id, header.uuid = source.file_source_id, source.uuid
        header.system_identifier = source.system_identifier
        header.global_encoding = deepcopy(source.global_encoding)
        header.global_encoding.waveform_data_packets_internal = False
        for records, target in ((source.vlrs, header.vlrs), (source.evlrs or [], header.evlrs)):
            target.extend(
                record
                for record in records
                if record.user_id not in _PACKING_USERS
                and (record.user_id, record.record_id) not in _PACKING_RECORDS
                and (own_crs or record.user_id not in _PROJECTION_USERS)
            )
    if not own_crs:
        header.global_encoding.wkt = part.crs is not None or point_format.id >= 6
        if part.crs is not None:
            header.vlrs.append(WktCoordinateSystemVlr(part.crs))
    header.add_extra_dims(extras)
    for record in header.vlrs.get("ExtraBytesVlr"):
        for entry in record.extra_bytes_structs:
            if entry.data_type:  # laspy would declare each field's first value as its least and greatest
                entry.options &= ~(entry.MIN_BIT_MASK | entry.MAX_BIT_MASK)
    notes = {"format_version": NOTES_VERSION, **notes, "intensity_range": part.intensity_range}
    notes["scanners"] = None if part.scanners is None else part.scanners.tolist()
    data = json.dumps(notes).encode()
    records = header.vlrs if len(data) <= _MAX_RECORD_BYTES else header.evlrs
    records.append(laspy.VLR(NOTES_USER, NOTES_RECORD, "Scanners and computed fields", data))
    return header
