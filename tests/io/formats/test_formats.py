import numpy as np
import pye57
import pytest
from pypcd4 import Encoding, PointCloud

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
