"""The header of a LAS file that is to be written, and the records around its points."""

import json
from copy import deepcopy
from typing import Any

import laspy
from laspy.vlrs.known import WktCoordinateSystemVlr
from laspy.vlrs.vlrlist import VLRList

from forestseg.errors import warn
from forestseg.io.formats.las import NOTES_RECORD, NOTES_USER, NOTES_VERSION
from forestseg.io.formats.las_crs import las_crs
from forestseg.io.formats.las_lattice import Lattice
from forestseg.io.stored_points import Part

_MAX_RECORD_BYTES = 65_535
_TIME_OFFSET_BIT = 64  # of the global encoding, from LAS 1.5 on
# Records that describe the input's packing, which the output does not share.
_PACKING_USERS = ("laszip encoded", "copc", "LAStools", NOTES_USER)
_PACKING_RECORDS = (("LASF_Spec", 4), ("LASF_Spec", 65535))
_PROJECTION_USERS = ("LASF_Projection", "liblas")


def new_header(
    parts: list[Part],
    point_format: Any,
    extras: list[laspy.ExtraBytesParams],
    lattice: Lattice,
    notes: dict[str, Any],
) -> laspy.LasHeader:
    """A LAS 1.4 header with the first part's own records, and `notes` in one of ours."""
    part = parts[0]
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
    _declare_clock(header, parts)
    header.add_extra_dims(extras)
    for record in header.vlrs.get("ExtraBytesVlr"):
        for entry in record.extra_bytes_structs:
            if entry.data_type:  # laspy would declare each field's first value as its least and greatest
                entry.options &= ~(entry.MIN_BIT_MASK | entry.MAX_BIT_MASK)
    notes = {"format_version": NOTES_VERSION, **notes, "intensity_range": part.intensity_range}
    notes["units"] = part.units if part.crs is None else None
    notes["scanners"] = None if part.scanners is None else part.scanners.tolist()
    data = json.dumps(notes).encode()
    records = header.vlrs if len(data) <= _MAX_RECORD_BYTES else header.evlrs
    records.append(laspy.VLR(NOTES_USER, NOTES_RECORD, "Scanners and computed fields", data))
    return header


def _declare_clock(header: laspy.LasHeader, parts: list[Part]) -> None:
    """Say which kind of GPS time the points have. One file can only have one, and week time has no date."""
    clocks = {
        _clock(part.header): part for part in reversed(parts) if part.header and "gps_time" in part.columns
    }
    if not clocks:
        return
    first = min(clocks.values(), key=parts.index)
    header.global_encoding.gps_time_type = first.header.global_encoding.gps_time_type
    header.global_encoding.value &= ~_TIME_OFFSET_BIT
    declared = _clock(header)
    for clock, part in clocks.items():
        if clock != declared:
            warn(
                f"{part.path} has {clock}, but the output declares {declared}. Its gps_time is kept as it "
                "was: convert the inputs to one kind of time if you need it."
            )


def _clock(header: laspy.LasHeader) -> str:
    if header.global_encoding.value & _TIME_OFFSET_BIT and header.version.minor > 4:
        return "GPS time with an offset of its own"
    return "adjusted standard GPS time" if header.global_encoding.gps_time_type else "GPS week time"
