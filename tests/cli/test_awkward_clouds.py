"""Clouds as people have them give the trees of the clean one: 20, 25 and 30 cm thick from west to east."""

import laspy
import numpy as np
import pandas as pd
import pytest
import rasterio

from tests.io.files import las_file

QUICK = ("leafwood=none", "volume=none", "output.report=false")


@pytest.fixture
def run(command, tmp_path):
    def check(path, *words, out="out"):
        done = command("run", path, "-o", tmp_path / out, *QUICK, *words)
        assert (done.status, done.errors) == (0, [])
        trees = pd.read_csv(tmp_path / out / "trees.csv").sort_values("x")
        assert trees["dbh_cm"].tolist() == pytest.approx([20, 25, 30], abs=1)
        assert trees["height_m"].tolist() == pytest.approx([7, 7, 7], abs=0.4)
        return done, trees, laspy.read(tmp_path / out / "points.laz")

    return check


def test_nan_rows_duplicates_and_a_stray_kilometres_away(run, plot_file, tmp_path):
    xyz = laspy.read(plot_file).xyz
    valid = np.r_[xyz, xyz[::2], xyz[:1] + np.array([9000, 7000, 0])]
    np.save(tmp_path / "a.npy", np.insert(valid, [5, 900], np.nan, 0))
    done, _, points = run(tmp_path / "a.npy")
    assert "Dropped 2 of" in done.err
    np.testing.assert_allclose(points.xyz, valid, rtol=0, atol=1e-6)
    assert points.classification[-1] == 7


def test_an_earlier_result_and_its_normalised_heights_run_again(run, plot_file, tmp_path):
    *_, first = run(plot_file)
    *_, second = run(tmp_path / "out" / "points.laz", out="again")
    assert second.point_format == first.point_format
    assert np.array_equal(second["tree_id"], first["tree_id"])

    height = np.where(first.classification == 2, 0, first["height_above_ground"])
    np.save(tmp_path / "flat.npy", np.c_[first.xyz[:, :2], height])
    _, trees, _ = run(tmp_path / "flat.npy", out="flat")
    assert trees["z"].abs().max() < 0.05


def test_a_crs_in_feet_is_measured_in_metres_and_placed_in_feet(run, plot_file, tmp_path):
    feet = (laspy.read(plot_file).xyz - [5e5, 5.4e6, 0]) / 0.3048 + [636_000, 849_000, 0]
    _, trees, points = run(las_file(tmp_path / "feet.laz", feet, crs="EPSG:2992"))
    assert ((trees["x"] - 636_000) * 0.3048).tolist() == pytest.approx([1.5, 4.0, 6.5], abs=0.05)
    assert points.header.parse_crs().to_epsg() == 2992
    with rasterio.open(tmp_path / "out" / "terrain.tif") as terrain:
        under = [value for (value,) in terrain.sample(trees[["x", "y"]].to_numpy())]
    assert under == pytest.approx(trees["z"].tolist(), abs=0.5)
