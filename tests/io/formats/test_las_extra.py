import struct

import laspy
import numpy as np
import pytest

from forestseg.io import Stream, read, write_points
from tests.io.files import las_file, points

XYZ = points(4)
U8, I16, I32, U64, F32, F64 = 1, 4, 6, 7, 9, 10


def described(name, kind, no_data=None, scale=None):
    """One field of an extra-bytes record, laid out as LAS 1.4 specifies."""
    options = (no_data is not None) | 8 * (scale is not None)
    value = struct.pack("<d" if kind >= F32 else "<q", no_data or 0)
    return struct.pack("<2xBB32s4x72sd72x", kind, options, name.encode(), value, scale or 0)


def with_records(path, columns, *records):
    """A file with these packed columns, and a record for each list of descriptions."""
    vlrs = [laspy.VLR("LASF_Spex", 4, "", b"".join(record)) for record in records]
    las_file(path, XYZ, extra={f"k{n}": values for n, values in enumerate(columns)}, vlrs=vlrs)
    path.write_bytes(
        path.read_bytes().replace(b"LASF_Spec", b"discarded").replace(b"LASF_Spex", b"LASF_Spec")
    )
    return path


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_the_fields_of_every_record_are_read_and_written(tmp_path, name):
    columns = [np.full(4, 11, "i2"), np.full(4, 22, "u1"), np.full(4, 33, "i4"), np.full(4, 44, "u1")]
    first, second = [described("Amplitude", I16)], [described("Deviation", U8), described("Group", I32)]
    path = with_records(tmp_path / name, columns, first, second)
    write_points(tmp_path / "whole.laz", read(path))
    stream = Stream(path, tmp_path)
    with stream.writer(tmp_path / "streamed.laz", {}) as out:
        for chunk in stream.chunks(3):
            out.write(chunk, {})
    for output in ("whole.laz", "streamed.laz"):
        data = laspy.read(tmp_path / output)
        found = {name: set(data[name]) for name in data.point_format.extra_dimension_names}
        assert found == {"Amplitude": {11}, "Deviation": {22}, "Group": {33}, "ExtraBytes": {44}}


def test_a_repeated_record_or_name_loses_nothing(tmp_path):
    record = [described("tree_id", U8), described("tree_id", U8), described("intensity", U8)]
    columns = [np.full(4, value, "u1") for value in (1, 2, 3)]
    fields = read(with_records(tmp_path / "a.las", columns, record, record)).fields
    assert [int(fields[name][0]) for name in ("tree_id", "tree_id_2", "intensity_2")] == [1, 2, 3]


@pytest.mark.parametrize(
    ("kind", "dtype", "no_data", "scale"),
    [(U8, "u1", 255, None), (I16, "i2", -9999, 0.5), (I32, "i4", 2**31 - 1, None), (U64, "u8", -1, None),
     (F32, "f4", -9999.9, None), (F64, "f8", np.finfo("f8").max, None)],
)  # fmt: skip
def test_a_no_data_value_is_read_as_nan_and_written_back_as_it_was(tmp_path, kind, dtype, no_data, scale):
    packed = np.array([2, no_data, 4, 0]).astype(dtype)
    cloud = read(with_records(tmp_path / "a.las", [packed], [described("k", kind, no_data, scale)]))
    expected = np.array([2, np.nan, 4, 0]) * (scale or 1)
    np.testing.assert_array_equal(cloud.fields["k"], expected)
    write_points(tmp_path / "b.laz", cloud)
    np.testing.assert_array_equal(laspy.read(tmp_path / "b.laz").points.array["k"], packed)
    np.testing.assert_array_equal(read(tmp_path / "b.laz").fields["k"], expected)


def test_a_no_data_value_that_the_type_cannot_hold_marks_nothing(tmp_path):
    path = with_records(tmp_path / "a.las", [np.arange(4, dtype="u1")], [described("k", U8, 256)])
    assert read(path).fields["k"].tolist() == [0, 1, 2, 3]


def test_inputs_with_different_no_data_values_each_keep_their_own(tmp_path):
    values = np.arange(4, dtype="u1")
    paths = [with_records(tmp_path / f"{n}.las", [values], [described("k", U8, n)]) for n in (0, 3)]
    write_points(tmp_path / "both.laz", read(paths))
    np.testing.assert_array_equal(laspy.read(tmp_path / "both.laz").k, [np.nan, 1, 2, 3, 0, 1, 2, np.nan])
