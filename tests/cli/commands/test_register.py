import json

import laspy
import numpy as np
import pytest

from forestseg.cli.main import main
from forestseg.errors import collect_warnings
from forestseg.io import read
from forestseg.survey.registration.control import read_control_points
from tests.io.files import UTM, las_file, on_map, points, ptx_text, rows

SCAN = points(12, origin=-5)
LOCAL = points(6, 1, origin=-5)
TURN = np.array([[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 1]])
WORLD = LOCAL @ TURN.T + UTM


def register(scan, local, world, *more, name="out.laz"):
    table = scan.with_name("gcp.csv")
    lines = [f"P{n}," + ",".join(map(str, row)) for n, row in enumerate(np.c_[local, world], 1)]
    table.write_text("\n".join(["id,local_x,local_y,local_z,x,y,z", *lines]))
    return main(["register", str(scan), "--gcp", str(table), "-o", str(scan.with_name(name)), *more])


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-4)


@pytest.mark.parametrize("crs", ["EPSG:3857", "EPSG:4326"])
def test_a_scan_is_fitted_rigidly_to_control_points_on_a_distorting_map(tmp_path, crs):
    scan = las_file(tmp_path / "a.las", SCAN)
    assert register(scan, LOCAL, on_map(LOCAL @ TURN.T, crs, 9, 60), "--crs", crs, "--model", "rigid") == 0
    error = laspy.read(tmp_path / "out.laz").xyz - on_map(SCAN @ TURN.T, crs, 9, 60)
    assert np.abs(error * (read(tmp_path / "out.laz").frame.units)).max() < 1e-3


def test_registered_scans_form_one_plot_with_their_scanners_and_grids(tmp_path):
    intensity = np.arange(12) / 20
    (tmp_path / "a.ptx").write_text(ptx_text(np.c_[SCAN, intensity], 4))
    assert register(tmp_path / "a.ptx", LOCAL, WORLD, "--crs", "EPSG:32632", name="a.laz") == 0
    assert register(tmp_path / "a.ptx", LOCAL, LOCAL + UTM + 3, "--crs", "EPSG:32632", name="b.laz") == 0
    cloud = read([tmp_path / "a.laz", tmp_path / "b.laz"])
    close(cloud.coordinates(), np.r_[SCAN @ TURN.T + UTM, SCAN + UTM + 3])
    close(cloud.input_coordinates(cloud.scanners), [UTM, UTM + 3])
    close(cloud.fields["intensity"], np.r_[intensity, intensity])
    assert cloud.intensity_range == (0, 1)
    assert cloud.fields["scan_id"].tolist() == [0] * 12 + [1] * 12
    assert cloud.fields["scan_row"].tolist() == [0, 1, 2, 3] * 6
    assert cloud.fields["scan_column"].tolist() == sorted([0, 1, 2] * 4) * 2
    assert laspy.read(tmp_path / "a.laz").header.parse_crs().to_epsg() == 32632


def test_normals_stay_square_to_their_surface_under_a_shear(tmp_path):
    shear = TURN @ [[1, 0, 0.2], [0, 1, 0], [0, 0, 1]]
    wall = SCAN * [0, 1, 1]
    normals = {"NormalX": np.ones(12, "f4"), "NormalY": np.zeros(12, "f4"), "NormalZ": np.zeros(12, "f4")}
    scan = las_file(tmp_path / "a.las", wall, 3, extra=normals, gps_time=np.arange(12.0))
    assert register(scan, LOCAL, LOCAL @ shear.T + UTM, "--model", "affine", "read.scanner=[1,0,0]") == 0
    cloud = read(tmp_path / "out.laz")
    normal = np.array([cloud.fields[f"normal_{axis}"][0] for axis in "xyz"])
    close(cloud.coordinates(), wall @ shear.T + UTM)
    close(np.diff(cloud.xyz, axis=0) @ normal, 0)
    assert np.linalg.norm(normal) == pytest.approx(1)
    assert (cloud.scanners[0] - cloud.xyz[0]).numpy() @ normal > 0
    assert cloud.fields["gps_time"].tolist() == list(range(12))


def test_units_and_the_up_axis_of_scan_and_map_are_honoured(tmp_path, capsys):
    def stored(xyz):
        return xyz[:, [0, 2, 1]] * [1000, 1000, -1000]

    (tmp_path / "a.txt").write_text(rows(stored(SCAN)))
    words = ["read.unit=mm", "read.up=y", "--crs", "+proj=utm +zone=32 +units=us-ft", "--json"]
    assert register(tmp_path / "a.txt", stored(LOCAL), WORLD * 3937 / 1200, *words) == 0
    assert json.loads(capsys.readouterr().out)["model"] == "rigid"
    close(read(tmp_path / "out.laz").coordinates(), SCAN @ TURN.T + UTM)


def test_a_bad_point_is_shown_and_can_be_dropped(tmp_path, capsys):
    scan, world = las_file(tmp_path / "a.las", SCAN), WORLD.copy()
    world[2, 0] += 1
    assert register(scan, LOCAL, world) == 0
    out, err = capsys.readouterr()
    assert "RMSE" in out
    assert [line.split()[0] for line in out.splitlines() if "suspect" in line] == ["P3"]
    assert "--drop P3" in err
    assert register(scan, LOCAL, world, "--drop", "P3") == 2
    assert register(scan, LOCAL, world, "--drop", "P3", "--overwrite") == 0
    close(laspy.read(tmp_path / "out.laz").xyz, SCAN @ TURN.T + UTM)


@pytest.mark.parametrize(
    ("local", "world", "more", "message"),
    [
        (WORLD, LOCAL, [], "swapped"),
        (LOCAL * [1, 0, 0], LOCAL * [1, 0, 0] + UTM, [], "one line"),
        (LOCAL, LOCAL / [7e4, 1e5, 1] + [9, 49, 400], [], "degrees"),
        (LOCAL, WORLD, ["--drop", "P9"], "no control point 'P9'"),
        (LOCAL, WORLD, ["--crs", "EPSG:1"], "--crs"),
        (LOCAL, WORLD, ["gcp.decimal=dot"], "gcp.decimal must be"),
    ],
)
def test_unusable_control_points_write_nothing(tmp_path, capsys, local, world, more, message):
    assert register(las_file(tmp_path / "a.las", SCAN), local, world, *more) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out.laz").exists()


@pytest.mark.parametrize(
    ("header", "map_first"),
    [
        ("", False),
        ("x y z X Y Z", False),
        ("X Y Z x y z", True),
        ("Easting Northing Height x y z", True),
        ("X_map Y_map Z_map X_scan Y_scan Z_scan", True),
        ("x y z ground_x ground_y ground_z", False),
        ("u v w x y z", False),
    ],
)
def test_control_point_columns_go_by_their_customary_names(tmp_path, header, map_first):
    (tmp_path / "gcp.txt").write_text(
        header + "\n" + rows(np.c_[WORLD, LOCAL] if map_first else np.c_[LOCAL, WORLD])
    )
    with collect_warnings() as warnings:
        control = read_control_points(tmp_path / "gcp.txt")
    np.testing.assert_allclose([control.local, control.world], [LOCAL, WORLD], rtol=0, atol=1e-3)
    assert not warnings
