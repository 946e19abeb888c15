"""The plot and its figures, from tables of trees whose sums can be done by hand."""

import json
import math

import numpy as np
import pyogrio
import pytest
import shapely
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyproj import CRS, Transformer

from forestseg.cloud import PointCloud
from forestseg.errors import UserError, collect_warnings
from forestseg.measure.inventory.plot import FieldPlot
from forestseg.measure.inventory.region import Region
from forestseg.measure.inventory.stage import take_inventory
from forestseg.ops.grids.raster import Raster
from forestseg.segmentation.given import SingleTree
from forestseg.stages import Found, Stages, State
from tests.standin import cuda_standin

EAST, NORTH, NAN = 500_000.0, 5_400_000.0, math.nan
CLOUD = PointCloud(
    torch.cartesian_prod(torch.arange(-20.0, 20), torch.arange(-20.0, 20), torch.zeros(1)),
    (EAST, NORTH, 0.0),
    crs=CRS(32632).to_wkt(),
)
TREES = {
    "x": [-5, 5, 5, 0.5, 15],
    "y": [0, 0, 5, -9, 15],
    "dbh_cm": [20, 40, 30, 6, 50],
    "height_m": [10, 20, 15, 3, 25],
    "wood_volume_m3": [0.2, 1.2, 0.6, 0.01, 2],
    "biomass_kg": [100, 600, 300, 5, 1000],
    "at_edge": [0] * 5,
}


def state_of(plot, trees=TREES, segmentation=None):
    """A scan of 40 by 40 m, with canopy and an LAI of 4 on its east half, and a log of 2 m³ along y = 0."""
    columns = {name: torch.tensor(values, dtype=torch.float32) for name, values in trees.items()}
    east = (torch.arange(80) >= 40).float().expand(80, 80)
    rasters = {"canopy": Raster(10 * east, 0.5, -40, -40), "lai": Raster(4 * east, 0.5, -40, -40)}
    log = {"x0": 5.0, "y0": 0.0, "x1": 15.0, "y1": 0.0, "volume_m3": 2.0}
    known = Found(
        columns={"tree_id": torch.arange(len(trees["x"])) + 1, **columns},
        tables={"logs": {name: torch.tensor([value]) for name, value in log.items()}},
        rasters=rasters,
        sums={"_with_ground": torch.tensor(1)},
    )
    return State(
        CLOUD, Stages(None, None, segmentation, None, others={"plot": plot}), 0.05, len(CLOUD), known
    )


def inventory(*args, **kwargs):
    with collect_warnings() as warnings:
        return take_inventory(state_of(*args, **kwargs)), " ".join(warnings)


def boundary_file(path, shapes, crs="EPSG:32632", names=None, layer=None):
    move = Transformer.from_crs(32632, crs, always_xy=True).transform
    placed = shapely.transform(shapes, lambda xy: np.stack(move(xy[:, 0] + EAST, xy[:, 1] + NORTH), 1))
    fields = [np.array(names or ["a"] * len(shapes), object)]
    kind = shapes[0].geom_type
    pyogrio.raw.write(
        path, shapely.to_wkb(placed), fields, ["name"], geometry_type=kind, crs=crs, layer=layer
    )
    return str(path)


def test_every_figure_refers_to_a_circle_and_its_trees_above_the_least_dbh():
    state = state_of(FieldPlot(centre=(EAST, NORTH), radius=10, min_dbh_cm=7))
    with cuda_standin(), collect_warnings() as warnings:
        found = take_inventory(state)
    hectares = math.pi / 100
    expected = {
        "area_ha": hectares,
        "trees": 3,
        "stems_per_ha": 3 / hectares,
        "basal_area_m2_per_ha": math.pi * (0.01 + 0.04 + 0.0225) / hectares,
        "quadratic_mean_dbh_cm": math.sqrt(2900 / 3),
        "dominant_height_m": 15,
        "wood_volume_m3_per_ha": 2 / hectares,
        "biomass_t_per_ha": 1 / hectares,
        "deadwood_m3_per_ha": 1 / hectares,
        "canopy_cover": 0.5,
        "lai": 2,
        "leaf_area_m2": 200 * math.pi,
    }
    assert {name: found.figures[name] for name in expected} == pytest.approx(expected, rel=1e-3)
    assert math.isnan(found.figures["carbon_t_per_ha"])
    assert found.columns["in_plot"].tolist() == [True] * 4 + [False]
    assert found.columns["counted"].tolist() == [True] * 3 + [False] * 2
    assert found.tables["diameter_classes"]["dbh_from_cm"].tolist() == [20, 30, 40]
    assert not warnings


def test_dominant_height_is_that_of_the_hundred_thickest_trees_a_hectare():
    trees = TREES | {"height_m": [30, 20, 16, 3, 25]}
    found, _ = inventory(FieldPlot(centre=(EAST, NORTH), radius=8), trees)  # 0.02 ha: two trees
    assert found.figures["dominant_height_m"] == pytest.approx(18)


def test_trees_without_a_dbh_are_judged_by_height_and_their_basal_area_is_told():
    found, warnings = inventory(FieldPlot(min_dbh_cm=7), TREES | {"dbh_cm": [20, NAN, 30, NAN, 50]})
    assert found.columns["counted"].tolist() == [True, True, True, False, True]
    assert found.figures["basal_area_missing_m2_per_ha"] == pytest.approx(math.pi * 0.04 / 0.16)
    assert "Only 3 of the 4 trees have a DBH" in warnings and "add about 0.8 m²/ha" in warnings
    classes = found.tables["diameter_classes"]
    assert classes["trees"].tolist() == [1] * 4 and classes["dbh_from_cm"][-1].isnan()


@pytest.mark.parametrize(
    ("name", "crs"), [("a!b.gpkg", "EPSG:3857"), ("plot.geojson", "EPSG:4326"), ("plot.shp", "EPSG:32633")]
)
def test_a_boundary_with_a_hole_is_read_in_any_format_and_crs(tmp_path, name, crs):
    shape = shapely.box(-10, -10, 10, 10).difference(shapely.box(4, 4, 6, 6))
    boundary_file(tmp_path / name.replace("!", ""), [shape], crs)
    (tmp_path / name.replace("!", "")).rename(tmp_path / name)
    found, warnings = inventory(FieldPlot(str(tmp_path / name)))
    assert found.figures["area_ha"] == pytest.approx(0.0396, rel=1e-3)
    assert found.columns["in_plot"].tolist() == [True, True, False, True, False]
    assert not warnings


def test_geojson_in_map_coordinates_is_taken_as_such(tmp_path):
    shape = shapely.box(EAST, NORTH, EAST + 10, NORTH + 10)
    (tmp_path / "plot.geojson").write_text(json.dumps(shapely.geometry.mapping(shape)))
    with collect_warnings() as warnings:
        plot = FieldPlot(str(tmp_path / "plot.geojson"))
    assert plot(CLOUD)[0].shape.bounds == (0, 0, 10, 10) and "degrees" in warnings[0]


def test_several_polygons_give_a_row_each_and_share_no_tree(tmp_path):
    shapes = [shapely.box(-10, -10, 5, 10), shapely.box(900, 0, 910, 10), shapely.box(5, -10, 10, 10)]
    found, warnings = inventory(
        FieldPlot(boundary_file(tmp_path / "p.gpkg", shapes, names=["W", "far", "E"]))
    )
    plots = found.tables["plots"]
    assert plots["plot_id"].tolist() == [1, 3] and plots["trees"].tolist() == [2, 2]
    assert plots["area_ha"].tolist() == pytest.approx([0.03, 0.01])
    assert found.columns["plot_id"].tolist() == [1, 3, 3, 1, 0]
    assert found.figures["stems_per_ha"] == pytest.approx(100)
    assert "1 of the 3 plots miss the scan and were left out: far" in warnings


def test_points_with_a_radius_are_circles(tmp_path):
    path = boundary_file(tmp_path / "p.gpkg", [shapely.Point(-5, 0), shapely.Point(15, 15)], "EPSG:4326")
    found, _ = inventory(FieldPlot(path, radius=4))
    assert found.tables["plots"]["mean_dbh_cm"].tolist() == [20, 50]


def test_a_plot_that_the_scan_half_covers_is_a_warning_and_one_that_it_misses_an_error():
    assert "covers only 50% of plot 1" in inventory(FieldPlot(centre=(EAST + 20, NORTH), radius=5))[1]
    FieldPlot(centre=(EAST + 0.5, NORTH + 0.5), radius=0.1).check_input(CLOUD)
    swapped = FieldPlot(centre=(NORTH, EAST), radius=5)
    for attempt in (lambda: swapped.check_input(CLOUD), lambda: inventory(swapped)):
        with pytest.raises(UserError, match=r"plot\.centre misses the cloud"):
            attempt()


def test_plots_that_cannot_be_meant_are_refused(tmp_path):
    bow_tie = shapely.Polygon([(0, 0), (9, 9), (9, 0), (0, 9)])
    for layer in ("stands", "estate"):
        two = boundary_file(tmp_path / "two.gpkg", [shapely.box(0, 0, 9, 9)], layer=layer)
    (tmp_path / "page.gpkg").write_text("<html>")
    for settings, message in [
        ({"centre": (0, 0)}, "add plot.radius"),
        ({"radius": 5}, "needs a middle"),
        ({"min_dbh_cm": -1}, "0 or more"),
        ({"boundary": two, "centre": (0, 0)}, "keep one"),
        ({"boundary": two}, "plot.layer .* stands, estate"),
        ({"boundary": boundary_file(tmp_path / "tie.gpkg", [bow_tie])}, "Self-intersection"),
        (
            {"boundary": boundary_file(tmp_path / "line.gpkg", [shapely.LineString([(0, 0), (9, 9)])])},
            "encloses",
        ),
        ({"boundary": str(tmp_path / "page.gpkg")}, "Cannot read the boundary"),
    ]:
        with pytest.raises(UserError, match=message):
            FieldPlot(**settings)
    assert len(FieldPlot(two, "estate")(CLOUD)) == 1


def test_one_tree_has_no_figure_per_hectare_unless_it_is_given_a_plot():
    tree = {name: values[:1] for name, values in TREES.items()}
    figures = inventory(None, tree, SingleTree())[0].figures
    assert all(math.isnan(value) for name, value in figures.items() if name.endswith("per_ha"))
    figures = inventory(FieldPlot(centre=(EAST, NORTH), radius=10), tree, SingleTree())[0].figures
    assert figures["stems_per_ha"] == pytest.approx(100 / math.pi, rel=1e-4)


def test_a_plot_without_trees_has_zeros_and_no_means():
    found, warnings = inventory(FieldPlot(centre=(EAST, NORTH), radius=10), {name: [] for name in TREES})
    assert found.figures["stems_per_ha"] == found.figures["basal_area_m2_per_ha"] == 0
    assert math.isnan(found.figures["dominant_height_m"]) and not warnings


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"dbh_cm": [20, 600, 30, 6, 50]}, "much of it is tree 2"),
        ({"height_m": [80, 90, 85, 70, 95]}, "not in metres"),
        ({"height_m": [2] * 5}, "ends below their crowns"),
        ({"wood_volume_m3": [20] * 5}, "leaves were probably taken for wood"),
        ({"biomass_kg": [100, NAN, 300, 5, NAN]}, "biomass_t_per_ha is too low"),
    ],
)
def test_an_implausible_figure_is_given_its_likely_cause(change, cause):
    assert cause in inventory(None, TREES | change)[1]


@given(st.integers(0, 10_000))
def test_a_region_agrees_with_shapely_on_points_and_area(seed):
    random = np.random.default_rng(seed)
    discs = shapely.buffer(
        shapely.points(random.uniform(-9, 9, (5, 2))), random.uniform(2, 6, 5), quad_segs=2
    )
    shape = shapely.union_all(discs[:4]).difference(shapely.box(*discs[4].bounds).centroid.buffer(1.5))
    region, xy = Region(shape, torch.device("cpu")), random.uniform(-15, 15, (200, 2))
    assert region.contains(torch.tensor(xy).float()).tolist() == shapely.contains_xy(shape, *xy.T).tolist()
    _, area = region.cells(Raster(torch.zeros(40, 60), 0.25, -30, -20))
    assert float(area.sum()) == pytest.approx(shape.intersection(shapely.box(-7.5, -5, 7.5, 5)).area, abs=0.5)
