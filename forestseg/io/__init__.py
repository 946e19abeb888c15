"""Reading and writing point clouds, rasters and tables. Names load on first use, so importing is quick."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from forestseg.io.atomic import atomic_path as atomic_path
    from forestseg.io.csv_writer import input_table as input_table
    from forestseg.io.csv_writer import write_table as write_table
    from forestseg.io.delimited.table import read_table as read_table
    from forestseg.io.geotiff import load_raster as load_raster
    from forestseg.io.geotiff import read_raster as read_raster
    from forestseg.io.geotiff import write_raster as write_raster
    from forestseg.io.options import ReadOptions as ReadOptions
    from forestseg.io.reader import read as read
    from forestseg.io.stream import Stream as Stream
    from forestseg.io.stream import probe as probe
    from forestseg.io.writer import write_points as write_points

_MODULES = {
    "ReadOptions": "options",
    "Stream": "stream",
    "atomic_path": "atomic",
    "probe": "stream",
    "input_table": "csv_writer",
    "load_raster": "geotiff",
    "read": "reader",
    "read_raster": "geotiff",
    "read_table": "delimited.table",
    "write_points": "writer",
    "write_raster": "geotiff",
    "write_table": "csv_writer",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
