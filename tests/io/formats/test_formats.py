from pathlib import Path

import laspy
import numpy as np
import pye57
import pytest
from pye57 import libe57
from pypcd4 import Encoding, PointCloud
from pyproj import CRS, Transformer

from forestseg.io import read, write_points
from tests.io.files import (
    UTM,
    assert_reads_as,
    assert_refused,
    las_file,
    pcd_bytes,
    ply_bytes,
    points,
    ptx_text,
    read_noting,
    rows,
)

XYZ = points(6)
LOCAL = points(6, origin=0)
QUARTER_TURN = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("layout", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_ply_keeps_double_precision(tmp_path, layout, newline):
    (tmp_path / "a.ply").write_bytes(ply_bytes(XYZ, layout, newline=newline))
    assert_reads_as(tmp_path / "a.ply", XYZ)


def test_ply_fields_lose_cloudcompares_prefix_and_other_elements_are_skipped(tmp_path):
    header = "ply\nformat binary_big_endian 1.0\nelement camera 2\nproperty int k\nelement vertex 6\n"
    header += "".join(f"property float {name}\n" for name in ("x", "y", "z", "scalar_Intensity"))
    header += "element face 1\nproperty list uchar int vertex_indices\nend_header\n"
    body = bytes(8) + np.c_[LOCAL, 1:7].astype(">f4").tobytes() + b"\x03" + bytes(12)
    (tmp_path / "a.ply").write_bytes(header.encode() + body)
    assert assert_reads_as(tmp_path / "a.ply", LOCAL).fields["intensity"].tolist() == [1, 2, 3, 4, 5, 6]


def test_map_coordinates_in_single_precision_get_a_warning(tmp_path):
    (tmp_path / "a.ply").write_bytes(ply_bytes(XYZ, kind="float"))
    assert "steps of up to 0.5" in read_noting(tmp_path / "a.ply")[1]


@pytest.mark.parametrize("encoding", [Encoding.ASCII, Encoding.BINARY, Encoding.BINARY_COMPRESSED])
def test_pcd_colours_are_unpacked(tmp_path, encoding):
    xyz = np.tile(LOCAL, (20, 1))
    columns = [*xyz.T, np.full(len(xyz), 0x102030, np.uint32)]
    types = (np.float32,) * 3 + (np.uint32,)
    PointCloud.from_points(columns, ("x", "y", "z", "rgb"), types).save(tmp_path / "a.pcd", encoding)
    fields = assert_reads_as(tmp_path / "a.pcd", xyz).fields
    assert [int(fields[colour][0]) for colour in ("red", "green", "blue")] == [0x10, 0x20, 0x30]


def test_an_organised_pcd_has_a_grid_and_a_scanner(tmp_path):
    (tmp_path / "a.pcd").write_bytes(pcd_bytes(LOCAL, height=2))
    cloud = assert_reads_as(tmp_path / "a.pcd", LOCAL)
    assert cloud.fields["scan_row"].tolist() == [0, 0, 0, 1, 1, 1]
    np.testing.assert_allclose(cloud.input_coordinates(cloud.scanners), [[0, 0, 0]], atol=1e-5)


def test_ptx_scans_keep_their_poses_and_grids(tmp_path):
    beams = np.c_[LOCAL, np.linspace(0, 1, 6)]
    beams[1, :3] = 0
    text = ptx_text(beams, 3, QUARTER_TURN, UTM) + ptx_text(beams, 2, position=UTM + 5)
    (tmp_path / "a.ptx").write_text(text)
    hit = np.delete(LOCAL, 1, 0)
    cloud = assert_reads_as(tmp_path / "a.ptx", np.r_[hit @ QUARTER_TURN.T + UTM, hit + UTM + 5])
    assert cloud.fields["scan_id"].tolist() == [0] * 5 + [1] * 5
    assert cloud.fields["scan_row"].tolist() == [0, 2, 0, 1, 2, 0, 0, 1, 0, 1]
    assert cloud.fields["scan_column"].tolist() == [0, 0, 1, 1, 1, 0, 1, 1, 2, 2]
    assert cloud.intensity_range == (0, 1)
    np.testing.assert_allclose(cloud.input_coordinates(cloud.scanners), [UTM, UTM + 5], rtol=0, atol=1e-5)


def test_ptx_beams_without_a_return_may_lack_colours(tmp_path):
    lines = ptx_text(np.c_[LOCAL, np.full((6, 4), 0.5)], 3).splitlines(True)
    lines[10] = "0 0 0 0.5\n"
    (tmp_path / "a.ptx").write_text("".join(lines))
    assert "red" in assert_reads_as(tmp_path / "a.ptx", LOCAL[1:]).fields


def test_pts_blocks_form_one_cloud_on_leicas_scale(tmp_path):
    values = np.c_[XYZ, [-2000, -5, 0, 10, 900, 2047]]
    (tmp_path / "a.pts").write_text("4\n" + rows(values[:4]) + "2\n" + rows(values[4:]))
    cloud = assert_reads_as(tmp_path / "a.pts", XYZ)
    assert cloud.intensity_range == (-2048, 2047)
    assert cloud.fields["intensity"].tolist() == values[:, 3].tolist()


def test_e57_scans_keep_their_poses_and_grids(tmp_path):
    path = tmp_path / "森 (1).e57"
    data = dict(zip(("cartesianX", "cartesianY", "cartesianZ"), LOCAL.T.copy(), strict=True))
    data |= {"rowIndex": np.arange(6) % 3, "columnIndex": np.arange(6) // 3, "intensity": np.arange(6.0) + 40}
    data["cartesianInvalidState"] = np.array([0, 2, 0, 0, 0, 0])
    with pye57.E57(str(path), "w") as file:
        file.write_scan_raw(data, rotation=np.sqrt([0.5, 0, 0, 0.5]), translation=UTM)
        file.write_scan_raw(data, translation=UTM + 5)
    hit = np.delete(LOCAL, 1, 0)
    cloud = assert_reads_as(path, np.r_[hit @ QUARTER_TURN.T + UTM, hit + UTM + 5])
    assert cloud.fields["scan_row"].tolist() == [0, 2, 0, 1, 2] * 2
    assert cloud.fields["scan_id"].tolist() == [0] * 5 + [1] * 5
    np.testing.assert_allclose(cloud.input_coordinates(cloud.scanners), [UTM, UTM + 5], rtol=0, atol=1e-5)
    path.write_bytes(path.read_bytes()[:-1024])
    assert_refused(path, "truncated")


def test_e57_limits_that_only_repeat_the_data_are_no_scale(tmp_path):
    data = dict(zip(("cartesianX", "cartesianY", "cartesianZ"), LOCAL.T.copy(), strict=True))
    with pye57.E57(str(tmp_path / "a.e57"), "w") as file:
        file.write_scan_raw(data | {"intensity": np.arange(6.0) + 40})
    assert assert_reads_as(tmp_path / "a.e57", LOCAL).intensity_range is None


def e57_file(path, xyz, crs="", white=None, **whole_numbers):
    file = libe57.ImageFile(str(path), "w")
    file.root().set("coordinateMetadata", libe57.StringNode(file, crs))
    scans, scan, prototype = (
        libe57.VectorNode(file, True),
        libe57.StructureNode(file),
        libe57.StructureNode(file),
    )
    file.root().set("data3D", scans)
    columns = {f"cartesian{axis}": values.copy() for axis, values in zip("XYZ", xyz.T, strict=True)}
    for name in columns:
        prototype.set(name, libe57.FloatNode(file, 0.0))
    for name, values in whole_numbers.items():
        prototype.set(name, libe57.IntegerNode(file, 0, 0, 65535))
        columns[name] = np.array(values, float)
    if white:
        limits = libe57.StructureNode(file)
        limits.set("colorRedMaximum", libe57.IntegerNode(file, white))
        scan.set("colorLimits", limits)
    records = libe57.CompressedVectorNode(file, prototype, libe57.VectorNode(file, True))
    scan.set("points", records)
    scans.append(scan)
    buffers = libe57.VectorSourceDestBuffer()
    for name, values in columns.items():
        buffers.append(libe57.SourceDestBuffer(file, name, values, len(xyz), True, True))
    writer = records.writer(buffers)
    writer.write(len(xyz))
    writer.close()
    file.close()
    return path


@pytest.mark.parametrize("crs", ["EPSG:2263", "EPSG:2263+6360"])
def test_e57_is_in_metres_under_a_crs_in_feet_and_stays_in_its_place(tmp_path, crs):
    xyz = points(6, origin=[301_000, 61_000, 15])
    write_points(
        tmp_path / "a.laz", assert_reads_as(e57_file(tmp_path / "a.e57", xyz, CRS(crs).to_wkt()), xyz)
    )
    written = CRS(assert_reads_as(tmp_path / "a.laz", xyz).crs)
    assert {axis.unit_conversion_factor for axis in written.axis_info} == {1}
    np.testing.assert_allclose(
        Transformer.from_crs(written.to_2d(), 32118).transform(*xyz[0, :2]), xyz[0, :2], atol=1e-3
    )


def test_e57_returns_colour_limits_and_invalid_values_are_honoured(tmp_path):
    colours = dict.fromkeys(("colorRed", "colorGreen", "colorBlue"), (0, 0, 0, 0, 0, 819))
    returns = {"returnIndex": [0, 1, 0, 0, 0, 0], "returnCount": [2, 2, 1, 1, 1, 1]}
    intensity = {"intensity": range(6), "isIntensityInvalid": [0, 0, 1, 0, 0, 0]}
    cloud = read(e57_file(tmp_path / "a.e57", LOCAL, white=4095, **colours, **returns, **intensity))
    np.testing.assert_array_equal(cloud.fields["intensity"], [0, 1, np.nan, 3, 4, 5])
    write_points(tmp_path / "a.las", cloud)
    written = laspy.read(tmp_path / "a.las")
    assert list(written.return_number) == [1, 2, 1, 1, 1, 1]
    assert list(written.number_of_returns) == returns["returnCount"]
    assert written.red[-1] == 65535 / 5


@pytest.mark.parametrize(
    ("header", "metres"),
    [("X (mm),Y (mm),Z (mm)", 0.001), ("x_ft,y_ft,z_ft", 0.3048), ("x[m],y[m],z[cm]", [1, 1, 0.01])],
)
def test_units_in_a_text_header_are_honoured(tmp_path, header, metres):
    (tmp_path / "a.csv").write_text(header + "\n" + rows(LOCAL, ","))
    write_points(tmp_path / "a.laz", assert_reads_as(tmp_path / "a.csv", LOCAL * metres))
    assert_reads_as(tmp_path / "a.laz", LOCAL * metres)


def test_a_named_crs_leaves_heights_in_the_unit_of_their_header(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,z (ft)\n" + rows(XYZ, ","))
    assert_reads_as(tmp_path / "a.csv", XYZ * [1, 1, 0.3048], crs="EPSG:32632")


def test_points_written_without_a_crs_remember_their_unit(tmp_path):
    np.save(tmp_path / "a.npy", LOCAL)
    write_points(tmp_path / "a.laz", read(tmp_path / "a.npy", unit="ft"))
    assert_reads_as(tmp_path / "a.laz", LOCAL * 0.3048)


@pytest.mark.parametrize(
    ("start", "kind"),
    [(b"\n <!DOCTYPE html><html>", "web page"), (b"\xef\xbb\xbf<HTML>", "web page"),
     (b'{"error": 403}', "JSON"),
     (b"<?xml version='1.0'?><Error>", "XML"), (b"PK\x03\x04", "archive"), (b"II*\0", "raster")],
)  # fmt: skip
@pytest.mark.parametrize("name", ["a.laz", "a.ply", "a.txt"])
def test_what_is_no_cloud_is_called_what_it_is(tmp_path, name, start, kind):
    (tmp_path / name).write_bytes(start + b"\n1 2 3\n")
    assert_refused(tmp_path / name, kind)


def test_tables_of_trees_are_refused_but_points_with_their_trees_dbh_are_not(tmp_path):
    tables = list((Path(__file__).parents[2] / "stored" / "0.1.0" / "result").glob("*.csv"))
    (tmp_path / "field.csv").write_text("X;Y;DBH (cm);Height\n" + rows(np.c_[XYZ, 1:7], ";"))
    assert len(tables) == 5
    for table in [*tables, tmp_path / "field.csv"]:
        assert_refused(table, "table of trees")
    (tmp_path / "a.txt").write_text("x y z dbh\n" + rows(np.c_[points(400), np.arange(400) // 200 + 20]))
    assert_reads_as(tmp_path / "a.txt", points(400))


def test_numpy_arrays_of_each_customary_shape(tmp_path):
    many = points(40)
    np.save(tmp_path / "wide.npy", np.c_[XYZ, 1:7])
    np.save(tmp_path / "rows.npy", many.T)
    np.save(tmp_path / "named.npy", np.rec.fromarrays([*XYZ.T[::-1]], names="Z,Y,X"))
    np.savez_compressed(tmp_path / "a.npz", points=XYZ, normals=np.ones((6, 3)), label=np.arange(6))
    assert list(assert_reads_as(tmp_path / "wide.npy", XYZ, columns="x,y,z,intensity").fields) == [
        "intensity"
    ]
    assert_reads_as(tmp_path / "rows.npy", many)
    assert_reads_as(tmp_path / "named.npy", XYZ)
    assert list(assert_reads_as(tmp_path / "a.npz", XYZ).fields) == [
        "normal_x",
        "normal_y",
        "normal_z",
        "label",
    ]


def test_pickled_arrays_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"xyz": XYZ}]))
    assert_refused(tmp_path / "a.npy", "pickled")


def test_the_first_bytes_outrank_the_suffix(tmp_path):
    assert_reads_as(las_file(tmp_path / "a.laz", XYZ).rename(tmp_path / "a.dat"), XYZ)
