"""Crown outlines, and the GeoPackage of a run."""

import json

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyproj import CRS
from scipy import ndimage

import forestseg
from forestseg.measure.inventory.crown_outlines import outlines
from tests.standin import cuda_standin

QUICK = ["leafwood=none", "volume=none", "output.report=false", "read.crs=EPSG:32632"]
NAMES = ["=1+1", "007"]


def polygons(table, tree):
    frame = pd.DataFrame(table).query("tree_id == @tree")
    return [shapely.Polygon(ring[["x", "y"]]) for _, ring in frame.groupby("ring")]


def layer(folder, name):
    about, _, shapes, values = pyogrio.raw.read(folder / "trees.gpkg", layer=name)
    assert CRS(about["crs"]).to_epsg() == 32632
    return pd.DataFrame(dict(zip(about["fields"], values, strict=True))), shapely.from_wkb(shapes)


def test_an_outline_follows_a_bay_fills_a_hole_and_ignores_a_stray():
    horseshoe = shapely.box(0, 0, 6, 6).difference(shapely.box(2, 2, 7, 4))
    ring = shapely.box(0, 0, 6, 6).difference(shapely.box(2, 2, 4, 4))
    grid = torch.cartesian_prod(*[torch.arange(0.05, 6, 0.1)] * 2, torch.ones(1))
    crowns = [grid[shapely.contains_xy(shape, *grid.numpy().T[:2])] for shape in (horseshoe, ring)]
    xyz = torch.cat([*crowns, torch.tensor([[9.0, 9, 1]])])
    tree = (torch.arange(len(xyz)) >= len(crowns[0])).long()
    with cuda_standin():
        table = outlines(xyz, tree, 0.2)
    for number, shape in [(1, horseshoe), (2, shapely.box(0, 0, 6, 6))]:
        (found,) = polygons(table, number)
        assert found.symmetric_difference(shape).area < 0.05


@given(st.integers(0, 10_000))
def test_outlines_of_any_cells_are_simple_and_hold_the_largest_piece(seed):
    filled = np.pad(np.random.default_rng(seed).random((14, 14)) < 0.15, 2)
    xyz = torch.tensor(np.argwhere(filled[..., None]) + 0.5).float()
    found = polygons(outlines(xyz, torch.zeros(len(xyz), dtype=torch.int64), 1.0), 1)
    assert all(shape.is_valid and shape.exterior.is_ccw for shape in found)
    pieces, _ = ndimage.label(ndimage.binary_closing(filled, np.ones((3, 3))), np.ones((3, 3)))
    largest = np.argwhere(pieces == np.bincount(pieces[pieces > 0]).argmax()) + 0.5
    assert shapely.contains_xy(shapely.union_all(found), *largest.T).all()


@pytest.fixture(scope="module")
def two_plots(plot_file, tmp_path_factory):
    """The words of a run on two plots: one with the western tree, and one with the middle tree."""
    path = tmp_path_factory.mktemp("plots") / "my plots.geojson"
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": shapely.geometry.mapping(shapely.box(5e5 + x, 5.4e6 + 1, 5e5 + x + 2, 5.4e6 + 7)),
        }
        for name, x in zip(NAMES, (0.5, 3), strict=True)
    ]
    crs = {"type": "name", "properties": {"name": "EPSG:32632"}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))
    return [*QUICK, f"plot.boundary={path}"]


@pytest.fixture(scope="module")
def folder(plot_file, two_plots, tmp_path_factory):
    folder = tmp_path_factory.mktemp("result")
    forestseg.run(plot_file, two_plots, output=folder)
    return folder


def test_the_layers_lie_where_the_trees_and_plots_do(folder):
    table = pd.read_csv(folder / "trees.csv")
    trees, stems = layer(folder, "trees")
    assert list(trees) == list(table)
    assert shapely.get_coordinates(stems) == pytest.approx(table[["x", "y"]].to_numpy(), abs=1e-3)
    assert trees.sort_values("x").in_plot.tolist() == [True, True, False]
    crowns, shapes = layer(folder, "crowns")
    assert shapely.contains(shapes, stems).all()
    assert shapely.area(shapes) == pytest.approx(crowns.crown_area_m2, rel=0.3)
    plots, shapes = layer(folder, "plot")
    assert plots.name.tolist() == NAMES
    assert shapely.area(shapes) == pytest.approx(12)
    assert plots.mean_dbh_cm.tolist() == pytest.approx([20, 25], abs=1)
    assert "volume_m3" in layer(folder, "logs")[0]
    assert "1,'=1+1," in (folder / "plots.csv").read_text()


def test_a_loaded_result_saves_the_same_layers(folder, tmp_path):
    forestseg.load(folder).save(tmp_path)
    for name in ("trees", "crowns", "plot"):
        assert shapely.hausdorff_distance(layer(folder, name)[1], layer(tmp_path, name)[1]).max() < 1e-3
    assert layer(tmp_path, "plot")[0].name.tolist() == NAMES


def test_tiles_give_the_same_plots(folder, plot_file, two_plots, tmp_path):
    points = forestseg.load(folder).summary["points"]
    tiling = [f"tiling.points={int(0.9 * points)}", "tiling.buffer=2"]
    assert forestseg.run(plot_file, [*two_plots, *tiling], output=tmp_path).summary["tiles"] > 1
    pd.testing.assert_frame_equal(layer(folder, "plot")[0], layer(tmp_path, "plot")[0], rtol=0.02)
    areas = [np.sort(shapely.area(layer(own, "crowns")[1])) for own in (folder, tmp_path)]
    assert areas[0] == pytest.approx(areas[1], rel=0.02)


def test_without_a_boundary_the_plot_is_the_scanned_area(plot_file, command, tmp_path):
    done = command("run", plot_file, "-o", tmp_path, *QUICK)
    plot, (shape,) = layer(tmp_path, "plot")
    assert shape.area == pytest.approx(1e4 * plot.area_ha[0], rel=1e-4)
    assert shape.bounds == pytest.approx((5e5, 5.4e6, 5e5 + 8, 5.4e6 + 8), abs=0.3)
    assert "dominant height" in done.out and "flagged" in done.out
