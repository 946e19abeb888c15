"""Reading a tally sheet: trees by coordinates, or by distance and azimuth from the plot's centre."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS, Transformer

from forestseg.cloud import PointCloud
from forestseg.errors import UserError, warn
from forestseg.io.crs import user_crs
from forestseg.io.delimited.table import TextTable, read_table
from forestseg.io.options import METRES_PER_UNIT, ReadOptions
from forestseg.survey.matching.field_columns import NAMES, Column, find_column, is_known
from forestseg.survey.matching.stem_map import as_complex
from forestseg.survey.matching.tree_list import NEAR, TreeList, near, on_map_of

_LISTED = 8
_LEAST_SPAN = 0.1  # m: the trees of a smaller map must be in degrees


def read_field_table(path: Path, like: PointCloud, **options: Any) -> TreeList:
    """The trees of a table, in the metres of `like` if they are on its map.

    Args:
        options: `ReadOptions`. `unit` and `crs` are those of the coordinates or distances.
    """
    settings = ReadOptions.from_mapping(options)
    # No table has 0 columns, so these names only help to tell the header from a title.
    table = read_table(path, {0: [name for names in NAMES.values() for name in names]}, **options)
    position = _positions(table, like, settings)
    if lines := [str(table.lines[row]) for row in np.flatnonzero(np.isnan(position))]:
        listed = ", ".join(lines[:_LISTED]) + (", ..." if len(lines) > _LISTED else "")
        warn(f"{len(lines)} tree(s) of {path} have no position, and so no partner (line {listed}).")
    dbh, girth = _size(table, "dbh", 0.01), _size(table, "girth", 0.01)
    if np.isnan([dbh, girth]).all():
        warn(f"{path} has no DBH to compare: if one of its columns holds that, name it dbh_cm or girth_cm.")
    columns = {
        "id": _ids(table),
        "dbh_cm": 100 * np.where(np.isnan(dbh), girth / math.pi, dbh),
        "height_m": _size(table, "height", 1.0),
    }
    return TreeList(path, pd.DataFrame(columns), position)


def _ids(table: TextTable) -> list[str]:
    """As written. If no column is named as ids are, the first serves, unless it repeats or is a measure."""
    column, first = find_column(table, "id"), table.names[0]
    cells = table.text(column.name if column else first)
    if column is None and (is_known(first) or len(set(cells)) < len(cells)):
        cells = [""] * len(table)
    return [cell or f"line {line}" for cell, line in zip(cells, table.lines, strict=True)]


def _size(table: TextTable, quantity: str, usual_unit: float) -> np.ndarray:
    """In metres. 0 and -9999 are how "not measured" is often written."""
    if (column := find_column(table, quantity)) is None:
        return np.full(len(table), np.nan)
    values = table.numbers(column.name) * (column.unit or usual_unit)
    return np.where(values > 0, values, np.nan)


def _positions(table: TextTable, like: PointCloud, settings: ReadOptions) -> np.ndarray:
    """(N,) complex metres."""
    for pair in (("x", "y"), ("distance", "azimuth"), ("longitude", "latitude")):
        first, second = (find_column(table, quantity) for quantity in pair)
        if first and second:
            break
    else:
        raise UserError(
            f"{table.path} has no columns x and y, nor distance and azimuth (it has "
            f"{', '.join(table.names)}): name them so in a header line, or in order, as "
            "read.columns=[id,x,y,dbh_cm]."
        )
    unit = METRES_PER_UNIT[settings.unit] if settings.unit else first.unit
    if pair[0] == "distance":
        return (unit or 1) * table.numbers(first.name) * 1j * np.exp(-1j * _azimuths(table, second))
    xy = np.stack([table.numbers(first.name), table.numbers(second.name)], 1)
    if not np.isfinite(xy).all(1).any():
        return as_complex(xy)
    if crs := settings.crs or (4326 if pair[0] == "longitude" else None):
        return _from_crs(xy, user_crs(crs), like)
    # Near (0, 0), a table's own grid cannot be told from the scan's coordinates.
    if math.hypot(*like.origin[:2]) > 2 * NEAR and (position := near(like, xy)) is not None:
        return position
    if len(xy) > 1 and 0 < (np.nanmax(xy, 0) - np.nanmin(xy, 0)).max() < _LEAST_SPAN:
        raise UserError(f"The x and y of {table.path} seem to be degrees: add read.crs=EPSG:4326.")
    return as_complex(xy) * (unit or 1)


def _azimuths(table: TextTable, column: Column) -> np.ndarray:
    """In radians, clockwise from north."""
    values, unit = table.numbers(column.name), column.unit
    if unit is None and (values > 360).any() and not (values > 400).any():
        warn(f"The azimuths of {table.path} go beyond 360, so they were read as gon, 400 to the circle.")
        unit = 0.9
    return np.radians(values * (unit or 1))


def _from_crs(xy: np.ndarray, crs: str, like: PointCloud) -> np.ndarray:
    if (position := on_map_of(like, xy, crs)) is not None:
        return position
    given = CRS(crs)
    if given.geodetic_crs is None:
        return as_complex(xy) * given.axis_info[0].unit_conversion_factor
    middle = Transformer.from_crs(given, given.geodetic_crs, always_xy=True).transform(*np.nanmedian(xy, 0))
    if not abs(middle[1]) <= 90:
        raise UserError(
            f"The coordinates cannot be in {given.name}: correct the columns' names, or read.crs."
        )
    flat = CRS(proj="aeqd", lon_0=middle[0], lat_0=middle[1])
    moved = np.stack(Transformer.from_crs(given, flat, always_xy=True).transform(*xy.T), 1)
    return as_complex(np.where(np.isfinite(moved), moved, np.nan))
