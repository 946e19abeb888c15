import io
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forestseg.errors import UserError, collect_warnings
from forestseg.io import limits, read_table
from tests.io.files import (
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

XYZ = points(30, origin=1)
COUNTED = ["a.las", "a.laz", "a.ply", "b.ply", "a.pcd", "b.pcd", "a.ptx", "a.pts", "a.npy"]
# Where the header of LAS 1.4 has these.
POINT_COUNT, BOUNDS = 247, 179


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder, array = tmp_path_factory.mktemp("samples"), io.BytesIO()
    np.save(array, XYZ)
    return {
        "a.las": las_file(folder / "a.las", XYZ).read_bytes(),
        "a.laz": las_file(folder / "a.laz", XYZ).read_bytes(),
        "a.ply": ply_bytes(XYZ),
        "b.ply": ply_bytes(XYZ, "ascii"),
        "a.pcd": pcd_bytes(XYZ),
        "b.pcd": pcd_bytes(XYZ, "ascii"),
        "a.ptx": ptx_text(XYZ, 5).encode(),
        "a.pts": f"30\n{rows(XYZ)}".encode(),
        "a.npy": array.getvalue(),
        "a.csv": f"x,y,z\n{rows(XYZ, ',')}".encode(),
    }


@pytest.mark.parametrize("name", COUNTED)
@given(share=st.floats(0, 1, exclude_max=True))
def test_a_truncated_file_is_refused_or_still_whole(tmp_path, samples, name, share):
    (tmp_path / name).write_bytes(samples[name][: int(share * len(samples[name]))])
    try:
        assert_reads_as(tmp_path / name, XYZ)
    except UserError as error:
        assert name in str(error)
        assert "\n" not in str(error)


EDITS = st.lists(
    st.tuples(
        st.integers(0, 400),
        st.integers(0, 2),
        st.sampled_from([b"", b"\n", b'"', b"-", b"9" * 30]) | st.binary(max_size=2),
    ),
    min_size=1,
    max_size=3,
)


def mangled(data, edits):
    for start, length, new in edits:
        data = data[:start] + new + data[start + length :]
    return data


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", [*COUNTED, "a.csv"])
@settings(max_examples=40)
@given(edits=EDITS)
def test_a_mangled_file_gives_finite_points_or_one_line(tmp_path, samples, name, edits):
    (tmp_path / name).write_bytes(mangled(samples[name], edits))
    try:
        cloud, _ = read_noting(tmp_path / name)
    except UserError as error:
        assert "\n" not in str(error)
    else:
        assert cloud.xyz.isfinite().all()
        assert all(len(values) == len(cloud) for values in cloud.fields.values())


@settings(max_examples=60)
@given(edits=EDITS, end=st.integers(1, 600))
def test_a_mangled_table_gives_even_columns_or_one_line(tmp_path, samples, edits, end):
    (tmp_path / "a.csv").write_bytes(mangled(samples["a.csv"], edits)[:end])
    try:
        with collect_warnings():
            table = read_table(tmp_path / "a.csv")
        assert all(len(table.numbers(name)) == len(table) for name in table.names)
    except UserError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize("name", COUNTED)
def test_a_header_that_claims_too_much_is_refused_before_memory_is_taken(tmp_path, samples, name):
    data, claim = samples[name], 900_000_000_000
    if name in ("a.las", "a.laz"):
        data = data[:POINT_COUNT] + struct.pack("<Q", claim) + data[POINT_COUNT + 8 :]
    elif name == "a.npy":
        data = data.replace(b"(30, 3), }" + b" " * 10, b"(%d, 3), }" % claim)
    else:
        word = {".ply": b"vertex 30", ".pcd": b"POINTS 30", ".ptx": b"6", ".pts": b"30"}[name[1:]]
        data = data.replace(word, word.rstrip(b"036") + b"%d" % claim, 1)
    (tmp_path / name).write_bytes(data)
    assert_refused(tmp_path / name, "header claims")


@pytest.mark.parametrize("point_format", [1, 6])
def test_a_laz_header_that_claims_a_little_too_much_is_refused(tmp_path, point_format):
    data = bytearray(las_file(tmp_path / "a.laz", XYZ, point_format).read_bytes())
    struct.pack_into("<I", data, POINT_COUNT if point_format == 6 else 107, 60)
    (tmp_path / "a.laz").write_bytes(data)
    assert_refused(tmp_path / "a.laz", "truncated or damaged")


def test_a_header_that_claims_too_little_gets_a_warning(tmp_path, samples):
    data = bytearray(samples["a.las"])
    struct.pack_into("<Q", data, POINT_COUNT, 10)
    (tmp_path / "a.las").write_bytes(data)
    assert "room for 30" in read_noting(tmp_path / "a.las")[1]


def test_wrong_header_bounds_do_not_matter(tmp_path, samples):
    data = bytearray(samples["a.laz"])
    struct.pack_into("<6d", data, BOUNDS, 0, 1e30, np.nan, 0, 0, 0)
    (tmp_path / "a.laz").write_bytes(data)
    assert_reads_as(tmp_path / "a.laz", XYZ)


def test_a_file_too_large_for_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 1000)
    assert_refused(las_file(tmp_path / "a.laz", XYZ), "memory")


def test_missing_empty_and_folder_inputs_are_named(tmp_path):
    (tmp_path / "empty.laz").touch()
    assert_refused(tmp_path / "none.laz", "none.laz does not exist")
    assert_refused(tmp_path / "empty.laz", "empty.laz is empty")
    assert_refused(tmp_path, "is a folder")
