import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forestseg.io.delimited.dialect import SAMPLE_LINES
from tests.io.files import assert_reads_as, assert_refused, points, read_noting, rows

XYZ = points(5)


def saved(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "cloud.txt"
    path.write_bytes(text.encode(encoding))
    return path


@settings(max_examples=120)
@given(
    count=st.sampled_from([1, 4, 4, 4, SAMPLE_LINES + 20]),
    marks=st.sampled_from([" .", "\t.", ",.", ";.", "|.", " ,", "\t,", ";,", ", .", "  ."]),
    header=st.sampled_from([None, "{}", "//{}", "# {}"]),
    order=st.permutations(range(4)),
    upper=st.booleans(),
    title=st.sampled_from(["", "Plot 7, 2024\n\n", "# a comment; with 3 marks, 1 2\n", "sep=;\n"]),
    empty_rows=st.booleans(),
    trailing=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
)
def test_a_cloud_reads_the_same_however_it_was_saved(
    tmp_path, count, marks, header, order, upper, title, empty_rows, trailing, newline, encoding
):
    values = np.c_[points(count), np.arange(count) + 0.5]
    order = list(order if header else range(4))
    delimiter, decimal = marks[:-1], marks[-1]
    lines = rows(values[:, order], delimiter).replace(".", decimal).splitlines()
    if header:
        names = delimiter.join(["x", "y", "z", "intensity"][column] for column in order)
        lines.insert(0, header.format(names.upper() if upper else names))
    if empty_rows:
        lines[len(lines) // 2 + 1 : len(lines) // 2 + 1] = ["", delimiter * 3]
    text = title + "".join(line + delimiter * trailing + "\n" for line in lines)
    cloud = assert_reads_as(saved(tmp_path, text.replace("\n", newline), encoding), values[:, :3])
    assert cloud.fields["intensity" if header else "column_4"].tolist() == values[:, 3].tolist()


@pytest.mark.parametrize(
    "text",
    [
        '"x" "y" "z"\n' + rows(XYZ),
        "X (m) Y (m) Z (m)\n" + rows(XYZ),
        "x,y,z\nm,m,m\n" + rows(XYZ, ","),
        "//X Y Z\n5\n" + rows(XYZ),
        "Northing,Easting,Elevation\n" + rows(XYZ[:, [1, 0, 2]], ","),
        '"x" "y" "z"\n' + "".join(f'"{n}" {row}' for n, row in enumerate(rows(XYZ).splitlines(True), 1)),
        "x y z\n" + rows(XYZ[:2]) + "x y z\n" + rows(XYZ[2:]),
        "".join(",".join(f'"{v}"'.replace(".", ",") for v in row) + "\n" for row in XYZ),
        "".join(";".join(f"{v:_.3f}".replace(".", ",").replace("_", ".") for v in row) + "\n" for row in XYZ),
        "".join("\t".join(f"{v:_.3f}".replace("_", " ") for v in row) + "\n" for row in XYZ),
        "".join(" ".join(f"{v:.12E}" for v in row) + "\n" for row in XYZ),
        rows(XYZ).replace(" ", "\t", 3),
    ],
)
def test_the_habits_of_other_programs_are_understood(tmp_path, text):
    assert_reads_as(saved(tmp_path, text), XYZ)


@pytest.mark.parametrize(
    ("encoding", "name"), [("shift_jis", "樹種番号"), ("cp1252", "Stärke"), ("cp1251", "Порода")]
)
def test_a_code_page_is_guessed_and_the_guess_is_told(tmp_path, encoding, name):
    path = saved(tmp_path, f"x,y,z,{name}\n" + rows(np.c_[XYZ, XYZ[:, 2]], ","), encoding)
    cloud, warnings = read_noting(path)
    assert list(cloud.fields) == [name]
    assert "read.encoding" in warnings
    assert list(assert_reads_as(path, XYZ, encoding=encoding).fields) == [name]


@pytest.mark.parametrize("count", [10, 2000])
def test_rows_without_coordinates_are_dropped_and_counted(tmp_path, count):
    xyz = points(count)
    text = "x,y,z\n" + rows(xyz[:-3], ",") + "nan,1,2\n1,inf,2\n1,2,\n3.4e38,1,2\n" + rows(xyz[-3:], ",")
    cloud, warnings = read_noting(saved(tmp_path, text))
    np.testing.assert_allclose(cloud.coordinates(), xyz, rtol=0, atol=1e-5)
    assert f"Dropped 4 of the {count + 4:,}" in warnings


@pytest.mark.parametrize("delimiter", [" ", ","])
@pytest.mark.parametrize("bad", ["1.5 2.5", "1.5 2.5 3.5 4.5", "1.5 2.x 3.5", "1.5 2\x005 3.5"])
def test_a_bad_row_deep_in_a_file_is_named_by_its_line(tmp_path, delimiter, bad):
    text = rows(points(1500)) + bad + "\n" + rows(points(500))
    assert_refused(saved(tmp_path, text.replace(" ", delimiter)), "[Ll]ine 1501 ")


@pytest.mark.parametrize("cut", [2, 9, 20])
def test_a_file_cut_inside_its_last_row_is_refused(tmp_path, cut):
    assert_refused(saved(tmp_path, rows(points(1000))[:-cut]), "truncated")


def test_commas_in_both_roles_are_not_guessed_at(tmp_path):
    text = rows(XYZ, ",").replace(".", ",")
    assert_refused(saved(tmp_path, text), "read.delimiter")
    assert_refused(saved(tmp_path, "x,y,z\n" + text), "semicolons")


def test_a_first_column_of_whole_numbers_is_an_id_only_if_it_counts_up(tmp_path):
    cloud, warnings = read_noting(saved(tmp_path, rows(np.c_[1:6, XYZ])))
    np.testing.assert_allclose(cloud.coordinates(), XYZ, rtol=0, atol=1e-5)
    assert "read.columns" in warnings
    path = saved(tmp_path, rows(np.c_[[3, 1, 4, 1, 5], XYZ]))
    assert_refused(path, "read.columns")
    assert not assert_reads_as(path, XYZ, columns=["_", "x", "y", "z"]).fields


def test_fields_get_their_standard_names(tmp_path):
    header = "//X Y Z R G B Nx Ny Nz Intensity Classification label\n"
    cloud = assert_reads_as(saved(tmp_path, header + rows(np.c_[XYZ, np.ones((5, 9))])), XYZ)
    normals = ["normal_x", "normal_y", "normal_z"]
    assert list(cloud.fields) == ["red", "green", "blue", *normals, "intensity", "classification", "label"]


def test_a_column_of_words_is_left_out_with_a_warning(tmp_path):
    text = "species,x,y,z\n" + "".join("oak," + row for row in rows(XYZ, ",").splitlines(True))
    cloud, warnings = read_noting(saved(tmp_path, text))
    assert (len(cloud), list(cloud.fields)) == (5, [])
    assert "species" in warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x y z\n", "no points"),
        ("\n# nothing\n", "empty"),
        ("1.5 2.5\n3.5 4.5\n", "needs x, y and z"),
        ("x,y,a\n1.5,2,3\n", "named z"),
        ("Dear reader,\nhello.\n", "no rows of numbers"),
        ("\x01\x02\x03\x04" * 9, "neither text nor"),
    ],
)
def test_text_that_is_no_cloud_is_refused(tmp_path, text, message):
    assert_refused(saved(tmp_path, text), message)


def test_a_flawed_first_row_is_not_taken_for_a_title(tmp_path):
    assert_refused(saved(tmp_path, "about " + rows(XYZ, ",")), "line 1 .* is not a number")
    assert_reads_as(saved(tmp_path, "Plot 7,2024,5\n" + rows(XYZ, ",")), XYZ)


def test_blocks_keep_their_order_and_a_short_row_among_quoted_commas_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr("forestseg.io.delimited.number_rows._BLOCK_LETTERS", 25_000)
    xyz = points(5000)
    lines = [",".join(f'"{value}"'.replace(".", ",") for value in row) + "\n" for row in xyz]
    assert_reads_as(saved(tmp_path, "".join(lines)), xyz)
    lines[3999] = '"1,5","2,5"\n'
    assert_refused(saved(tmp_path, "".join(lines)), "Line 4000 ")
