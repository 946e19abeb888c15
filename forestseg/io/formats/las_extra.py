"""The extra fields of a LAS file, with all that the file declares of them."""

import laspy
import numpy as np
from laspy.point.dims import OLD_LASPY_NAMES
from laspy.vlrs.known import ExtraBytesStruct, ExtraBytesVlr

from forestseg.io.field_names import distinct

NAME_BYTES = 32
_NO_DATA_AT = 40  # bytes into a field's description


def reserved_names(point_format: laspy.PointFormat) -> set[str]:
    """The names that no further field can have."""
    return {*point_format.dimension_names, *point_format.dtype().names, *OLD_LASPY_NAMES, "x", "y", "z"}


def describe_extra_fields(header: laspy.LasHeader) -> None:
    """Correct laspy's point format, which knows one record, no no-data values, and no name used twice."""
    records = [
        record for record in [*header.vlrs, *(header.evlrs or [])] if isinstance(record, ExtraBytesVlr)
    ]
    point_format, size = header.point_format, header.point_format.size
    if not records:
        return
    point_format.dimensions[:] = list(point_format.standard_dimensions)
    taken = reserved_names(point_format)
    for record in records:
        for entry, field in zip(record.extra_bytes_structs, record.type_of_extra_dims(), strict=True):
            if point_format.size + field.type.itemsize > size:
                break  # Some programs write their one record twice.
            field.name = distinct(field.name or "ExtraBytes", taken, NAME_BYTES)
            if entry.data_type:
                field.no_data = _no_data(entry)
            else:  # The options of plain bytes are their count.
                field.scales = field.offsets = None
            point_format.add_extra_dimension(field)
    if left := size - point_format.size:
        point_format.add_extra_dimension(laspy.ExtraBytesParams(distinct("ExtraBytes", taken), f"{left}u1"))


def _no_data(entry: ExtraBytesStruct) -> np.ndarray | None:
    """The value as it is packed, unless the field's type cannot hold it: cut down, it would be a real one."""
    if not entry.options & entry.NO_DATA_BIT_MASK:
        return None
    dtype = entry.dtype().base
    wide = np.frombuffer(
        bytes(entry), "<f8" if dtype.kind == "f" else "<i8", entry.num_elements(), _NO_DATA_AT
    )
    bits = 8 * dtype.itemsize
    if dtype.kind != "f" and not all(-(2 ** (bits - 1)) <= value < 2**bits for value in wide.tolist()):
        return None
    with np.errstate(over="ignore"):
        return wide.astype(dtype)


def unpack(header: laspy.LasHeader, records: np.ndarray, name: str, rows: slice) -> np.ndarray:
    """A field's values. If it has a no-data value they are floats, with NaN in its place."""
    packed = laspy.ScaleAwarePointRecord(records[rows], header.point_format, header.scales, header.offsets)
    values, no_data = np.asarray(packed[name]), header.point_format.dimension_by_name(name).no_data
    if no_data is not None:
        values = values.astype(np.result_type(values, np.float32))
        values[records[name][rows] == no_data] = np.nan
    return values
