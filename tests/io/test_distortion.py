import laspy
import numpy as np
import pytest
import rasterio
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from forestseg.errors import collect_warnings
from forestseg.frame import Frame
from forestseg.io import Stream, load_raster, read, write_points, write_raster
from forestseg.ops.grids.raster import rasterize
from tests.io.files import assert_reads_as, assert_refused, las_file, on_map, points, read_noting

TRUE = points(origin=0) * [5, 5, 1]
MAPS = {
    "web mercator": ("EPSG:3857", 145, 47),
    "web mercator on the equator": ("EPSG:3857", 20, 0.1),
    "degrees": ("EPSG:4326", -72, -41),
    "equal area, sheared": ("EPSG:3035", -16.5, 28.3),
    "sinusoidal": ("ESRI:54008", 100, 50),
    "polar": ("EPSG:3413", -150, 62),
}


def map_file(path, xyz, crs):
    return las_file(path, xyz, crs=crs, scale=[1e-9, 1e-9, 1e-3] if crs == "EPSG:4326" else 1e-4)


@pytest.mark.parametrize("place", MAPS.values(), ids=MAPS)
def test_a_distorting_map_is_measured_in_true_metres_and_written_back_in_place(tmp_path, place):
    stored = on_map(TRUE, *place)
    cloud, warnings = read_noting(map_file(tmp_path / "a.laz", stored, place[0]), scanner=stored[0])
    assert not warnings
    np.testing.assert_allclose(pdist(cloud.xyz), pdist(TRUE), rtol=2e-4, atol=3e-4)
    np.testing.assert_allclose(cloud.scanners[0], cloud.xyz[0], atol=3e-4)

    write_points(tmp_path / "b.laz", cloud.with_points(cloud.xyz))
    for back in (cloud.input_coordinates(cloud.xyz).numpy(), laspy.read(tmp_path / "b.laz").xyz):
        assert np.abs((back - stored) * cloud.frame.units).max() < 3e-4

    raster = rasterize(cloud.xyz, cloud.xyz[:, 2], 0.25, "amax")
    write_raster(tmp_path / "a.tif", raster, cloud, elevation=True)
    with rasterio.open(tmp_path / "a.tif") as image:
        np.testing.assert_allclose(np.ravel(list(image.sample(stored[:, :2]))), TRUE[:, 2], atol=1e-3)
    loaded = load_raster(tmp_path / "a.tif", cloud)
    assert (loaded.cell, loaded.column, loaded.row) == (0.25, raster.column, raster.row)

    stream = Stream(tmp_path / "a.laz")
    assert torch.cat([chunk.xyz for chunk in stream.chunks(7)]).equal(cloud.xyz)
    assert (stream.low - 1e-4 < cloud.xyz.numpy()).all() and (cloud.xyz.numpy() < stream.high + 1e-4).all()


@given(st.floats(-179, 179), st.floats(1, 80))
def test_degrees_anywhere_give_true_lengths_and_keep_north(tmp_path, longitude, latitude):
    np.save(tmp_path / "a.npy", on_map(TRUE, "EPSG:4326", longitude, latitude))
    xyz = read(tmp_path / "a.npy", crs="EPSG:4326").xyz.numpy()
    np.testing.assert_allclose(xyz - xyz[0], TRUE - TRUE[0], atol=0.01)


@pytest.mark.parametrize("place", [("EPSG:32632", 9, 49), ("EPSG:25832", 14.9, 51), ("EPSG:2154", 2, 51)])
def test_a_map_that_is_nearly_true_is_taken_as_it_is(tmp_path, place):
    assert read(map_file(tmp_path / "a.laz", on_map(TRUE, *place), place[0])).frame == Frame()


@pytest.mark.parametrize(("crs", "shift"), [("EPSG:3857", 0), ("EPSG:2154", 0), ("EPSG:31467", 5e5)])
def test_coordinates_that_cannot_be_of_their_crs_are_not_rescaled(tmp_path, crs, shift):
    cloud, warnings = read_noting(las_file(tmp_path / "a.laz", TRUE + shift, crs=crs))
    assert cloud.frame == Frame() and "outside the area of their CRS" in warnings


def test_degrees_need_a_crs_and_metres_called_degrees_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", on_map(TRUE, "EPSG:4326", 9, 49))
    assert_refused(tmp_path / "a.npy", "in degrees.*read.crs=EPSG:4326")
    path = las_file(tmp_path / "b.las", TRUE, crs="EPSG:4326")
    assert_refused(path, "not the longitude and latitude of one plot")
    assert_reads_as(path, TRUE, unit="m")


def test_degrees_with_few_decimals_get_a_warning_and_with_many_lose_none(tmp_path):
    stored = on_map(points(300, origin=0), "EPSG:4326", 9, 49)
    np.save(tmp_path / "a.npy", stored.round(6))
    assert "steps of 0.11 m" in read_noting(tmp_path / "a.npy", crs="EPSG:4326")[1]
    np.save(tmp_path / "a.npy", stored)
    with collect_warnings() as warnings:
        write_points(tmp_path / "a.laz", read(tmp_path / "a.npy", crs="EPSG:4326"))
    assert not warnings
    np.testing.assert_allclose(laspy.read(tmp_path / "a.laz").xyz, stored, rtol=0, atol=1e-9)
