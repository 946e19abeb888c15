"""Reading a plot's boundary from a GIS file."""

import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from forestseg.errors import UserError, warn
from forestseg.io.atomic import PathLike, input_file
from forestseg.io.crs import is_geographic
from forestseg.io.field_names import name_key

_SUFFIXES = (".gpkg", ".geojson", ".json", ".shp", ".zip")
_COMPANIONS = (".shx", ".dbf", ".prj", ".cpg", ".gpkg-wal")
_NAME_FIELDS = ("name", "plotname", "plot", "plotid", "plotno", "id", "label")


class Boundary(NamedTuple):
    """A valid 2D shapely polygon or point for each plot, with its name; and their CRS, if known."""

    shapes: np.ndarray
    names: list[str]
    crs: str | None


def read_boundary(path: PathLike, layer: str | None = None) -> Boundary:
    """Read the features of a GeoPackage, GeoJSON or shapefile. A closed line is taken as a polygon."""
    file = input_file(path)
    if file.suffix.lower() not in _SUFFIXES:
        raise UserError(f"plot.boundary must be a GeoPackage, GeoJSON or shapefile, but is {file}.")
    about, _, geometry, values = _read_layer(file, layer)
    if geometry is None or not len(geometry):
        raise UserError(f"{file} holds no shape: draw the plot in it as a polygon.")
    names = _names(dict(zip(about["fields"], values, strict=True)), len(geometry))
    shapes = shapely.force_2d(shapely.from_wkb(geometry, on_invalid="ignore"))
    for row, name in enumerate(names):
        shapes[row] = _area_or_point(shapes[row], f"The plot {name!r} of {file}")
    crs = about["crs"]
    # GeoJSON that names no CRS is in degrees by its standard, but is often written in map coordinates.
    if is_geographic(crs) and (np.abs(shapely.get_coordinates(shapes)) > (360, 90)).any():
        warn(f"{file} should be in degrees but cannot be, so it was taken to be in the cloud's coordinates.")
        crs = None
    return Boundary(shapes, names, crs)


def _read_layer(file: Path, layer: str | None) -> Any:
    import pyogrio

    # Read from a copy, since GDAL gives some file names a meaning of their own.
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        copy = Path(scratch) / f"plot{file.suffix.lower()}"
        shutil.copyfile(file, copy)
        for suffix in (*_COMPANIONS, *map(str.upper, _COMPANIONS)):
            if file.with_suffix(suffix).is_file():
                shutil.copyfile(file.with_suffix(suffix), copy.with_suffix(suffix.lower()))
        try:
            kinds = {name: kind for name, kind in pyogrio.list_layers(copy) if kind}
            return pyogrio.raw.read(copy, layer=_chosen_layer(file, kinds, layer))
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError) as error:
            mend = "keep its .shx, .dbf and .prj beside it" if copy.suffix == ".shp" else "export it again"
            raise UserError(
                f"Cannot read the boundary {file}, which is damaged or no map: {mend}."
            ) from error


def _chosen_layer(file: Path, kinds: dict[str, str], layer: str | None) -> str:
    """The layer asked for, or the one named `plot`, or else the only one (of polygons)."""
    if layer is None and "plot" not in kinds:
        likely = [name for name, kind in kinds.items() if "Polygon" in kind] or list(kinds)
        layer = likely[0] if len(likely) == 1 else ""
    layer = "plot" if layer is None else layer
    if layer not in kinds:
        raise UserError(f"Set plot.layer to one of the map layers of {file}: {', '.join(kinds) or 'none'}.")
    return layer


def _names(fields: dict[str, np.ndarray], count: int) -> list[str]:
    """From a field that is named like a name, or else the first of text, or else the features' numbers."""
    by_key = {name_key(name): values for name, values in fields.items()}
    columns = [by_key[key] for key in _NAME_FIELDS if key in by_key]
    columns += [values for values in fields.values() if values.dtype == object]
    texts = (["" if value is None or value != value else str(value) for value in own] for own in columns)
    names = next(filter(any, texts), [""] * count)
    return [name or str(number) for number, name in enumerate(names, 1)]


def _area_or_point(shape: Any, owner: str) -> Any:
    if shape is None or shape.is_empty:
        raise UserError(f"{owner} has no shape that can be read: draw it again, or delete it.")
    parts = shapely.get_parts(shape)
    if (shapely.get_dimensions(parts) == 1).all() and shapely.is_closed(parts).all():
        parts = np.array([shapely.Polygon(line.coords) for line in parts if len(line.coords) > 3])
    if len(parts) == 1 and parts[0].geom_type == "Point":
        return parts[0]
    areas = [part for part in parts if shapely.get_dimensions(part) == 2]
    if not areas:
        raise UserError(f"{owner} is a {shape.geom_type} that encloses nothing: draw it as a polygon.")
    for area in areas:
        if not area.is_valid:  # Corners in the wrong order would give a wrong area.
            raise UserError(f"{owner} is no valid polygon ({shapely.is_valid_reason(area)}): correct it.")
    return shapely.union_all(areas)
