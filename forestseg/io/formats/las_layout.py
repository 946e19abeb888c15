"""Decide where each field goes in a LAS file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import laspy
import numpy as np

from forestseg.errors import UserError
from forestseg.io.field_names import COLOURS, distinct, plain_name
from forestseg.io.formats.las_extra import NAME_BYTES, reserved_names
from forestseg.io.formats.las_header import new_header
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
# The record that describes extra fields has room for this many.
_MAX_EXTRA_FIELDS = 341


@dataclass(frozen=True)
class Layout:
    """A header, and what fills each of its dimensions.

    Attributes:
        kept: the input field behind each dimension that holds one exactly.
        intensity_span: where the intensities do not fit LAS's 16 bits, those that become 0 and 65,535.
        added: the new field behind each dimension that holds one.
        exact_coordinates: whether `source_x`, `source_y` and `source_z` hold what the lattice cannot.
    """

    header: laspy.LasHeader
    lattice: Lattice
    kept: dict[str, str]
    intensity_span: tuple[float, float] | None
    added: dict[str, str]
    exact_coordinates: bool


def plan_layout(
    parts: list[Part], added: Mapping[str, np.dtype], lattice: Lattice, exact_coordinates: bool = False
) -> Layout:
    """Find a place for every field of the parts and for the `added` ones, which win a shared name."""
    names = list(dict.fromkeys(name for part in parts for name in part.columns))
    point_format = laspy.PointFormat(_point_format(parts, [*names, *added]))
    standard = {dimension.name: dimension for dimension in point_format.dimensions}
    taken = reserved_names(point_format)
    new = {name if name in standard else distinct(name, taken, NAME_BYTES): name for name in added}
    replaced, plain = _replaced(added), {*names, *map(plain_name, names)}
    kept, span, exact, extras = {}, None, [], []
    for name in names:
        holders = [part for part in parts if name in part.columns]
        # An editor may have saved `tree_id` as `Tree ID`, which must not stay beside the new one.
        own = plain_name(name) if plain_name(name) in replaced and plain_name(name) not in names else name
        if own in replaced and (f"source_{own}" in plain or all(own in part.computed for part in holders)):
            continue  # an earlier run's result
        if name in standard and name not in replaced and all(_fits(part, standard[name]) for part in holders):
            kept[name] = name
            continue
        place = distinct(f"source_{own}" if own in replaced or name in standard else name, taken, NAME_BYTES)
        kept[place] = name
        extras.append(_extra_dimension(place, name, holders))
        if name in standard and name not in replaced:
            exact.append(name)
            if name == "intensity":
                span = holders[0].intensity_range or _span(name, holders)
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
    header = new_header(parts, point_format, extras, lattice, notes)
    return Layout(header, lattice, kept, span, new, exact_coordinates)


def _replaced(added: Mapping[str, np.dtype]) -> set[str]:
    """The added fields, and the output fields that they make stale."""
    order = list(OUTPUT_FIELDS)
    first = min((order.index(name) for name in added if name in order), default=len(order))
    return {*added, *order[first:]}


def _point_format(parts: list[Part], names: list[str]) -> int:
    own = {part.header.point_format.id if part.header is not None else None for part in parts}
    if len(own) == 1 and (shared := own.pop()) is not None:
        return int(shared)
    if not all(name in names for name in COLOURS):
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
    values = np.concatenate([part.columns[name](ALL).ravel() for part in holders])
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
    return dimension.dtype, str(dimension.scales), str(dimension.offsets), str(dimension.no_data)


def storable(dtype: np.dtype, shape: tuple[int, ...] = ()) -> np.dtype:
    """The nearest type that LAS has, for one point's values."""
    if dtype.kind not in "biuf" or len(shape) > 1 or (shape > (3,) and dtype != np.uint8):
        raise UserError(f"A LAS field holds up to 3 numbers a point, not {dtype} of shape {shape}: split it.")
    dtype = np.dtype({"bool": "u1", "float16": "f4"}.get(dtype.name, dtype.name))
    return np.dtype((dtype, shape)) if shape else dtype
