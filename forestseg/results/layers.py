"""`trees.gpkg`: the stems, crowns, logs and plot of a result as map layers."""

import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from forestseg.cloud import PointCloud
from forestseg.io.atomic import atomic_path
from forestseg.io.csv_writer import on_host
from forestseg.measure.inventory.map_axes import map_positions, to_map
from forestseg.ops.grids.raster import Raster

Layer = tuple[str, Any, pd.DataFrame]
"""The type of a layer's shapes, the shapes, and a row for each."""

_OF_CROWNS = ("tree_id", "height_m", "crown_diameter_m", "crown_area_m2", "crown_base_m", "in_plot", "flags")
_LOG_COLUMNS = ("x0", "y0", "z0", "x1", "y1", "z1", "length_m", "diameter_cm", "volume_m3")
_VERSION = "1.2"  # of GeoPackage: QGIS before 3.32 warns of newer ones


def write_layers(
    path: Path,
    tables: Mapping[str, pd.DataFrame],
    canopy: Raster | None,
    figures: Mapping[str, float | None],
    cloud: PointCloud,
) -> None:
    """Write the layers `trees`, `crowns`, `logs` and `plot`, in the CRS and on the axes of the rasters.

    Each is there even if it is empty. Without a boundary, the plot is the area that `canopy` covers.
    """
    trees = tables["trees"]
    no_logs = pd.DataFrame({"log_id": np.zeros(0, int)} | dict.fromkeys(_LOG_COLUMNS, np.zeros(0)))
    logs = tables.get("logs", no_logs)
    crowns = _polygons(tables.get("crown_outlines"), "tree_id", cloud)
    of_crowns = trees.loc[trees["tree_id"].isin(crowns), [name for name in _OF_CROWNS if name in trees]]
    if "plots" in tables:
        plots, outlines = tables["plots"], _polygons(tables["plot_outlines"], "plot_id", cloud)
    else:
        row = {name: np.nan if value is None else value for name, value in figures.items()}
        plots = pd.DataFrame([{"plot_id": 1, "name": "scanned area", **row}])
        outlines = {1: None if canopy is None else _scanned_area(canopy, cloud)}
    ends = np.stack([map_positions(logs, cloud, end) for end in "01"], 1)
    layers: dict[str, Layer] = {
        "trees": ("Point", shapely.points(map_positions(trees, cloud)), trees),
        "crowns": ("MultiPolygon", [crowns[tree] for tree in of_crowns["tree_id"]], of_crowns),
        "logs": ("LineString", shapely.linestrings(ends), logs),
        "plot": ("MultiPolygon", [outlines[plot] for plot in plots["plot_id"]], plots),
    }
    # Made elsewhere, since GDAL gives some file names a meaning of their own.
    with tempfile.TemporaryDirectory() as scratch, atomic_path(path) as temporary:
        made = Path(scratch) / "layers.gpkg"
        for name, layer in layers.items():
            _add_layer(made, name, layer, cloud.crs)
        temporary.write_bytes(made.read_bytes())


def _add_layer(path: Path, name: str, layer: Layer, crs: str | None) -> None:
    import pyogrio

    kind, shapes, table = layer
    with warnings.catch_warnings(action="ignore"):  # of a missing CRS
        try:
            pyogrio.raw.write(
                path, shapely.to_wkb(np.array(shapes, object)), [table[own].to_numpy() for own in table],
                list(table), layer=name, driver="GPKG", geometry_type=kind, crs=crs,
                promote_to_multi=kind.startswith("Multi"), dataset_options={"VERSION": _VERSION},
            )  # fmt: skip
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            raise OSError(f"{error}, in the folder for temporary files") from error


def _polygons(corners: pd.DataFrame | None, owner: str, cloud: PointCloud) -> dict[int, Any]:
    """The shape of each owner, from a table of rings. A clockwise ring is a hole in the ring before it."""
    if corners is None or corners.empty:
        return {}
    starts = corners[[owner, "ring"]].diff().ne(0).any(axis=1).to_numpy()
    rings = shapely.linearrings(map_positions(corners, cloud), indices=starts.cumsum() - 1)
    outer = shapely.is_ccw(rings)
    owners, of_owner = np.unique(corners[owner].to_numpy(int)[starts][outer], return_inverse=True)
    polygons = shapely.polygons(rings, indices=outer.cumsum() - 1)
    shapes = shapely.multipolygons(polygons, indices=of_owner)
    nested = ~shapely.is_valid(shapes)  # A piece of a crown may lie in a hole of another.
    shapes[nested] = shapely.buffer(shapes[nested], 0)
    return dict(zip(owners.tolist(), shapes, strict=True))


def _scanned_area(canopy: Raster, cloud: PointCloud) -> Any:
    from rasterio.features import shapes

    scanned = on_host(canopy.values.isfinite())
    with warnings.catch_warnings(action="ignore"):  # of a grid that is not georeferenced
        pieces = [shapely.geometry.shape(piece) for piece, _ in shapes(scanned.view(np.uint8), scanned)]
    first = np.array([canopy.column, canopy.row])
    return shapely.transform(
        shapely.MultiPolygon(pieces), lambda xy: to_map((xy + first) * canopy.cell, cloud)
    )
