"""Coordinate reference systems and their units."""

import struct
import warnings
from functools import cache
from typing import Any

from pyproj import CRS
from pyproj.exceptions import CRSError

from forestseg.errors import UserError

_GEO_KEYS, _GEO_DOUBLES, _GEO_TEXT, _WKT = 34735, 34736, 34737, 2112
_GEOGRAPHIC_KEY, _PROJECTED_KEY, _UNIT_KEY, _VERTICAL_KEY, _VERTICAL_UNIT_KEY = 2048, 3072, 3076, 4096, 4099
_MODEL_KEY, _GEOGRAPHIC_MODEL = 1024, 2
_METRES_PER_EPSG_UNIT = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937}


def parse_crs(value: object) -> CRS | None:
    """The CRS of an EPSG code or of WKT, or None if it is not one."""
    try:
        return CRS.from_user_input(value)
    except CRSError:
        return None


def user_crs(value: object, key: str = "read.crs") -> str:
    """The WKT of a CRS that the user named."""
    crs = parse_crs(value)
    if crs is None:
        raise UserError(f"{key} must be a CRS such as EPSG:32632, but is {value!r}.")
    return las_wkt(crs)


def las_wkt(crs: CRS) -> str:
    """WKT in the first version, which LAS asks for, wherever that can express the CRS."""
    try:
        return crs.to_wkt("WKT1_GDAL") or crs.to_wkt()
    except CRSError:
        return crs.to_wkt()


@cache
def crs_name(wkt: str) -> str:
    """A CRS's name, for people."""
    return CRS(wkt).name


@cache
def is_geographic(wkt: str | None) -> bool:
    """Whether x and y are angles."""
    return wkt is not None and CRS(wkt).is_geographic


@cache
def crs_units(wkt: str | None) -> tuple[float, float] | None:
    """Metres in a unit across and up. Heights share the first unless the CRS has their own."""
    if wkt is None or is_geographic(wkt):
        return None
    factors = [axis.unit_conversion_factor for axis in CRS(wkt).axis_info]
    return (factors[0], factors[-1]) if len(factors) > 1 else None


@cache
def same_crs(first: str, second: str) -> bool:
    """Whether two CRSs agree in all that both state, however they are spelled."""
    if first == second:
        return True
    pairs = zip(_components(CRS(first)), _components(CRS(second)), strict=False)
    return all(a.equals(b, ignore_axis_order=True) or (a.to_epsg() or -1) == b.to_epsg() for a, b in pairs)


def _components(crs: CRS) -> list[CRS]:
    return [(part.source_crs or part) if part.is_bound else part for part in crs.sub_crs_list or [crs]]


def las_crs(header: Any) -> tuple[str | None, tuple[float, float] | None]:
    """The WKT and the units of a LAS file, from its WKT record or else its GeoTIFF keys."""
    records = {
        record.record_id: bytes(record.record_data_bytes())
        for record in [*header.vlrs, *(header.evlrs or [])]
        if record.user_id == "LASF_Projection"
    }
    directory = records.get(_GEO_KEYS, b"")
    entries = [
        entry for entry in struct.iter_unpack("<4H", directory[8 : len(directory) // 8 * 8]) if entry[0]
    ]
    keys = {key: value for key, location, _, value in entries if location == 0}
    wkt: str | None = records.get(_WKT, b"").rstrip(b"\0").decode(errors="replace")
    crs = parse_crs(wkt) if wkt else None
    if crs is None:
        crs = _crs_of_keys(keys, entries, records)
        wkt = None if crs is None else las_wkt(crs)
    if is_geographic(wkt):
        return wkt, None
    units = crs_units(wkt)
    unit = units[0] if units else _METRES_PER_EPSG_UNIT.get(keys.get(_UNIT_KEY, 0))
    if unit is None or (crs is not None and len(crs.axis_info) > 2):
        return wkt, units
    vertical = _METRES_PER_EPSG_UNIT.get(keys.get(_VERTICAL_UNIT_KEY, 0))
    if vertical is None and (heights := _epsg(keys.get(_VERTICAL_KEY))) and heights.is_vertical:
        vertical = heights.axis_info[0].unit_conversion_factor
    return wkt, (unit, vertical or unit)


def _epsg(code: int | None) -> CRS | None:
    return parse_crs(code) if code and 1024 <= code < 32767 else None


def _crs_of_keys(
    keys: dict[int, int], entries: list[tuple[int, ...]], records: dict[int, bytes]
) -> CRS | None:
    projected = _PROJECTED_KEY in keys or _UNIT_KEY in keys
    if keys.get(_MODEL_KEY, None if projected else _GEOGRAPHIC_MODEL) == _GEOGRAPHIC_MODEL:
        return _epsg(keys.get(_GEOGRAPHIC_KEY))
    crs = _epsg(keys.get(_PROJECTED_KEY))
    unit = _METRES_PER_EPSG_UNIT.get(keys.get(_UNIT_KEY, 0))
    if crs is None:
        return _crs_through_gdal(entries, records) if entries else None
    if unit is None or not crs.is_projected or abs(crs.axis_info[0].unit_conversion_factor - unit) < 1e-9:
        return crs
    # The unit key overrides the unit of the EPSG code, which then no longer names this CRS.
    described = crs.to_json_dict()
    described.pop("id", None)
    name = {9001: "metre", 9002: "foot", 9003: "US survey foot"}[keys[_UNIT_KEY]]
    described["name"] += f" ({name})"
    for axis in described["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": unit}
    return CRS.from_json_dict(described)


def _crs_through_gdal(entries: list[tuple[int, ...]], records: dict[int, bytes]) -> CRS | None:
    """Have GDAL read a projection that is spelled out key by key, from a one-pixel TIFF with those keys."""
    from rasterio.errors import RasterioError
    from rasterio.io import MemoryFile

    short, double, text = (3, 2), (12, 8), (2, 1)  # TIFF's type and its size
    directory = b"".join(struct.pack("<4H", *entry) for entry in [(1, 1, 0, len(entries)), *entries])
    image = {256: 1, 257: 1, 258: 8, 262: 1, 273: 8, 279: 1}  # width, height, bits, grey, where, bytes
    tags = [(tag, short, struct.pack("<H", value)) for tag, value in image.items()]
    tags += [(_GEO_KEYS, short, directory), (_GEO_DOUBLES, double, records.get(_GEO_DOUBLES, b"") + bytes(8))]
    tags += [(_GEO_TEXT, text, records.get(_GEO_TEXT, b"").rstrip(b"\0").replace(b"\0", b"|") + b"\0")]
    table, data, start = b"", b"", 8 + 2 + 12 * len(tags) + 4
    for tag, (kind, size), value in tags:
        place = value.ljust(4, b"\0") if len(value) <= 4 else struct.pack("<I", start + len(data))
        table += struct.pack("<HHI", tag, kind, len(value) // size) + place
        data += value if len(value) > 4 else b""
    tiff = b"II*\0" + struct.pack("<IH", 8, len(tags)) + table + bytes(4) + data
    try:
        with warnings.catch_warnings(action="ignore"), MemoryFile(tiff) as file, file.open() as raster:
            crs = parse_crs(raster.crs.to_wkt()) if raster.crs else None
    except (RasterioError, ValueError):
        return None
    return crs if crs is not None and crs.is_projected else None
