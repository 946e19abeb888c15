import struct

import laspy
import numpy as np
import pytest
from pyproj import CRS

from forestseg.errors import UserError
from forestseg.io import ReadOptions, write_points
from forestseg.simulate import simulate_plot, simulate_tree
from tests.io.files import UTM, assert_reads_as, assert_refused, las_file, points, ptx_text, read_noting, rows

XYZ = points()
SURVEY_FOOT = 1200 / 3937
NEW_YORK = points(origin=[990_000, 200_000, 50])


@pytest.fixture(scope="module", params=["plot", "tree"])
def scene(request):
    plot = request.param == "plot"
    made = simulate_plot("conifer", size=10, trees=3, spacing=0.1) if plot else simulate_tree(spacing=0.1)
    return made.cloud.coordinates().numpy()


def array_file(tmp_path, xyz):
    np.save(tmp_path / "a.npy", xyz)
    return tmp_path / "a.npy"


def geo_keys(keys, doubles=()):
    entries = [
        (key, 34736, 1, value[0]) if isinstance(value, list) else (key, 0, 1, value)
        for key, value in keys.items()
    ]
    directory = b"".join(struct.pack("<4H", *entry) for entry in [(1, 1, 0, len(keys)), *entries])
    numbers = [laspy.VLR("LASF_Projection", 34736, "", np.array(doubles, "<f8").tobytes())] if doubles else []
    return [laspy.VLR("LASF_Projection", 34735, "", directory), *numbers]


def test_feet_are_computed_in_metres_and_written_back_in_feet(tmp_path):
    cloud = assert_reads_as(las_file(tmp_path / "a.laz", NEW_YORK, crs="EPSG:2263"), NEW_YORK * SURVEY_FOOT)
    np.testing.assert_allclose(cloud.input_coordinates(cloud.xyz), NEW_YORK, rtol=0, atol=1e-5)
    write_points(tmp_path / "b.laz", cloud.with_points(cloud.xyz))
    written = laspy.read(tmp_path / "b.laz")
    np.testing.assert_allclose(written.xyz, NEW_YORK, rtol=0, atol=1e-3)
    assert written.header.parse_crs().to_epsg() == 2263


def test_heights_may_have_a_unit_of_their_own(tmp_path):
    assert_reads_as(las_file(tmp_path / "a.laz", XYZ, crs="EPSG:26910+6360"), XYZ * [1, 1, SURVEY_FOOT])


def test_a_unit_key_overrides_the_unit_of_its_epsg_code(tmp_path):
    path = las_file(
        tmp_path / "a.las", NEW_YORK, 1, vlrs=geo_keys({1024: 1, 3072: 32118, 3076: 9003, 4099: 9001})
    )
    cloud = assert_reads_as(path, NEW_YORK * [SURVEY_FOOT, SURVEY_FOOT, 1])
    assert CRS(cloud.crs).axis_info[0].unit_conversion_factor == pytest.approx(SURVEY_FOOT)


def test_a_projection_spelled_out_in_keys_is_understood(tmp_path):
    keys = {
        1024: 1,
        2048: 4326,
        3072: 32767,
        3074: 32767,
        3075: 1,
        3076: 9001,
        3080: [0],
        3082: [1],
        3092: [2],
    }
    path = las_file(tmp_path / "a.las", XYZ, 1, vlrs=geo_keys(keys, [9, 500_000, 0.9996]))
    assert CRS(assert_reads_as(path, XYZ).crs).equals(CRS(32632))


def test_heights_beside_degrees_have_the_unit_of_their_key(tmp_path):
    degrees = points(origin=0) / [73_000, 111_000, 1] + [9, 49, 400]
    path = las_file(
        tmp_path / "a.las", degrees, 1, scale=1e-7, vlrs=geo_keys({1024: 2, 2048: 4326, 4099: 9002})
    )
    np.testing.assert_allclose(read_noting(path)[0].coordinates()[:, 2], degrees[:, 2] * 0.3048, atol=1e-5)


def test_geocentric_coordinates_are_refused(tmp_path):
    assert_refused(las_file(tmp_path / "a.las", XYZ, crs="EPSG:4978"), "no axis points up")
    assert_refused(las_file(tmp_path / "b.las", XYZ, 1, vlrs=geo_keys({1024: 3})), "no axis points up")


def test_millimetres_are_named_and_converted_on_request(tmp_path, scene):
    assert_reads_as(array_file(tmp_path, scene), scene)
    assert_refused(array_file(tmp_path, scene * 1000), "millimetres.*read.unit=mm")
    assert_reads_as(tmp_path / "a.npy", scene, unit="mm")


def test_a_bare_mountain_is_not_taken_for_millimetres(tmp_path):
    xy = np.random.default_rng(0).uniform(0, 3000, (5000, 2))
    assert not read_noting(array_file(tmp_path, np.c_[xy, 0.6 * xy[:, 0]]))[1]


def test_y_up_is_named_and_turned_on_request(tmp_path, scene):
    stored = scene[:, [0, 2, 1]] * [1, 1, -1]
    assert "read.up=y" in read_noting(array_file(tmp_path, stored))[1]
    cloud = assert_reads_as(tmp_path / "a.npy", scene, up="y")
    np.testing.assert_allclose(cloud.input_coordinates(cloud.xyz), stored, atol=1e-5)
    np.testing.assert_allclose(cloud.local_coordinates(stored), cloud.xyz, atol=1e-5)


def test_a_street_between_tall_walls_is_not_taken_for_y_up(tmp_path):
    u, v = np.random.default_rng(0).uniform(0, 1, (2, 4000))
    road = np.c_[60 * u, 10 * v, 0.6 * u]
    walls = [np.c_[60 * u, np.full(4000, y), 15 * v] for y in (0, 10)]
    assert not read_noting(array_file(tmp_path, np.concatenate([road, *walls])))[1]


@pytest.mark.parametrize("up", ["x", "y", "z", "-x", "-y", "-z"])
def test_normals_turn_with_the_points_and_nothing_is_mirrored(tmp_path, up):
    (tmp_path / "a.txt").write_text("x y z nx ny nz\n" + rows(np.c_[np.eye(3), np.eye(3)]))
    cloud, _ = read_noting(tmp_path / "a.txt", up=up)
    turned = cloud.coordinates().numpy()
    assert np.linalg.det(turned) == pytest.approx(1)
    assert turned["xyz".index(up[-1]), 2] == pytest.approx(-1 if up[0] == "-" else 1)
    np.testing.assert_allclose(np.stack([cloud.fields[f"normal_{a}"] for a in "xyz"], 1), turned, atol=1e-5)


def test_duplicates_and_a_far_stray_cost_no_precision(tmp_path):
    xyz = np.r_[[[0, 0, 0]], XYZ, XYZ]
    cloud, warnings = read_noting(array_file(tmp_path, xyz))
    np.testing.assert_allclose(cloud.coordinates()[1:], xyz[1:], rtol=0, atol=1e-5)
    assert not warnings


def test_several_inputs_form_one_plot_with_the_fields_they_share(tmp_path):
    first = las_file(tmp_path / "a.las", XYZ, 3, crs="EPSG:32632", intensity=np.full(30, 7))
    second = las_file(tmp_path / "b.laz", XYZ + 1, 6, crs="EPSG:32632", intensity=np.full(30, 9))
    cloud = assert_reads_as([first, second], np.r_[XYZ, XYZ + 1], scanner=[UTM, UTM + 1])
    assert cloud.fields["intensity"].tolist() == [7] * 30 + [9] * 30
    assert cloud.fields["scan_id"].tolist() == [0] * 30 + [1] * 30
    assert "red" not in cloud.fields
    assert_refused([first, second], "one for each", scanner=UTM)
    assert_refused([first, first], "twice")


def test_differing_crss_are_refused_and_a_missing_one_is_shared(tmp_path):
    first = las_file(tmp_path / "a.las", XYZ, crs="EPSG:32632")
    assert_refused([first, las_file(tmp_path / "b.las", XYZ, crs="EPSG:32633")], "zone 32N.*zone 33N")
    cloud, warnings = read_noting([las_file(tmp_path / "c.las", XYZ), first])
    assert CRS(cloud.crs).to_epsg() == 32632
    assert "c.las has no CRS" in warnings


def test_scans_on_different_intensity_scales_are_brought_to_one(tmp_path):
    (tmp_path / "a.ptx").write_text(ptx_text(np.c_[XYZ[:2] - UTM, [0.0, 0.5]], 2, position=UTM))
    (tmp_path / "b.pts").write_text("2\n" + rows(np.c_[XYZ[:2], [-2048, 2047]]))
    cloud, warnings = read_noting([tmp_path / "a.ptx", tmp_path / "b.pts"])
    assert (cloud.intensity_range, cloud.fields["intensity"].tolist()) == ((0, 1), [0, 0.5, 0, 1])
    assert cloud.scanners is None
    assert "b.pts has no scanner position" in warnings


@pytest.mark.parametrize(
    "options",
    [{"unit": "yard"}, {"up": "w"}, {"encoding": "rot13"}, {"delimiter": "ab"}, {"decimal": ";"},
     {"columns": 3}, {"scanner": [1, 2]}, {"intensity_range": [5, 1]}],
)  # fmt: skip
def test_a_bad_option_is_refused_under_its_key(options):
    with pytest.raises(UserError, match=f"read.{next(iter(options))}"):
        ReadOptions(**options)


def test_a_mistyped_option_gets_a_suggestion(tmp_path):
    assert_refused(tmp_path / "a.las", "Did you mean read.unit", units="mm")


@pytest.mark.parametrize(
    "pattern", ["ground/*.laz", "airborne/*.laz", "trees/*", "leafwood/sparse*", "scans/*small*", "streets/*"]
)
def test_real_clouds_raise_no_false_alarm(shared_data, pattern):
    assert {read_noting(path)[1] for path in shared_data.glob(pattern)} == {""}
