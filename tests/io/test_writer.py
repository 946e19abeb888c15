import errno
import io
from dataclasses import replace
from pathlib import Path

import laspy
import numpy as np
import pytest
import rasterio
import torch

from forestseg.cloud import PointCloud
from forestseg.errors import UserError, collect_warnings
from forestseg.io import (
    Stream,
    atomic_path,
    input_table,
    load_raster,
    probe,
    read,
    write_points,
    write_raster,
    writer,
)
from forestseg.io.atomic import check_output
from forestseg.ops.grids.raster import rasterize
from tests.io.files import UTM, assert_refused, las_file, points, rows

XYZ = points()
IDS = np.arange(30, dtype=np.int32)
RESULTS = {"classification": torch.full((30,), 5), "tree_id": torch.arange(30) + 100}


def written(tmp_path, cloud, fields=None, name="out.laz"):
    write_points(tmp_path / name, cloud, fields)
    return laspy.read(tmp_path / name)


@pytest.mark.parametrize("point_format", range(11))
def test_every_bit_of_a_las_record_is_kept(tmp_path, monkeypatch, point_format):
    monkeypatch.setattr(writer, "_CHUNK_POINTS", 7)
    data = laspy.read(las_file(tmp_path / "a.las", XYZ, point_format, "EPSG:32632"))
    data.add_extra_dim(laspy.ExtraBytesParams("gain", "i2", "in dB", np.array([3.0]), np.array([0.01])))
    data.vlrs.append(laspy.VLR("maker", 7, "", b"notes"))
    raw = data.points.array.view(np.uint8).reshape(30, -1)
    raw[:, 12:] = np.random.default_rng(0).integers(0, 120, raw[:, 12:].shape)
    data.write(tmp_path / "a.las")
    result = written(tmp_path, read(tmp_path / "a.las"), RESULTS, "out.las")
    for name in data.point_format.dimension_names:
        np.testing.assert_array_equal(
            result["source_classification" if name == "classification" else name], data[name]
        )
    np.testing.assert_array_equal(result.xyz, data.xyz)
    assert result.tree_id.tolist() == RESULTS["tree_id"].tolist()
    assert set(np.array(result.classification)) == {5}
    assert result.header.parse_crs().to_epsg() == 32632
    assert result.vlrs.get_by_id("maker")[0].record_data == b"notes"


def test_a_second_run_leaves_nothing_of_the_first(tmp_path):
    source = las_file(tmp_path / "a.laz", XYZ, classification=IDS)
    written(tmp_path, read(source), RESULTS | {"wood": IDS > 3, "branch_id": IDS}, "first.laz")
    result = written(tmp_path, read(tmp_path / "first.laz"), {"classification": IDS * 0 + 2, "tree_id": IDS})
    assert list(result.point_format.extra_dimension_names) == ["source_classification", "tree_id"]
    assert result.source_classification.tolist() == result.tree_id.tolist() == IDS.tolist()


def test_leaf_and_wood_alone_keep_the_trees_of_an_earlier_run(tmp_path):
    written(tmp_path, read(las_file(tmp_path / "a.laz", XYZ)), RESULTS | {"branch_id": IDS}, "first.laz")
    result = written(tmp_path, read(tmp_path / "first.laz"), {"wood": IDS > 3})
    assert list(result.point_format.extra_dimension_names) == ["source_classification", "tree_id", "wood"]


def test_a_users_fields_under_our_names_are_set_aside(tmp_path):
    source = las_file(tmp_path / "a.laz", XYZ, extra={"tree_id": IDS / 2, "wood": IDS})
    result = written(tmp_path, read(source), RESULTS)
    assert result.source_tree_id.tolist() == (IDS / 2).tolist()
    assert result.source_wood.tolist() == IDS.tolist()
    assert "wood" not in result.point_format.dimension_names


def test_text_keeps_its_digits_and_fields_that_las_has_no_room_for(tmp_path):
    values = np.c_[XYZ + 0.00001, np.linspace(0, 1, 30), IDS + 300, IDS]
    header = "x y z intensity classification " + "長" * 20
    np.savetxt(tmp_path / "a.txt", values, "%.5f", header=header, comments="", encoding="utf-8")
    cloud = read(tmp_path / "a.txt", intensity_range=[0, 2])
    result = written(tmp_path, cloud)
    np.testing.assert_allclose(result.xyz, values[:, :3], rtol=0, atol=1e-8)
    assert (result.intensity[-1], result["長" * 10][-1]) == (32768, 29)
    again = read(tmp_path / "out.laz")
    assert again.intensity_range == (0, 2)
    assert all(again.fields[name].equal(cloud.fields[name]) for name in ("intensity", "classification"))


@pytest.mark.parametrize("colours", [[0, 51, 204], [0, 0.2, 0.8], [0, 13107, 52428]])
def test_colours_of_any_depth_are_written_as_16_bits(tmp_path, colours):
    (tmp_path / "a.txt").write_text("x y z r g b\n" + rows(np.c_[XYZ[:1], [colours]]))
    las = las_file(tmp_path / "b.las", XYZ[:1], 7, red=[300], green=[301], blue=[302])
    result = written(tmp_path, read([tmp_path / "a.txt", las]))
    assert np.c_[result.red, result.green, result.blue].tolist() == [[0, 13107, 52428], [300, 301, 302]]
    assert written(tmp_path, read(tmp_path / "a.txt").select(torch.tensor([0]))).blue[0] == 52428


def test_the_kind_of_gps_time_is_kept_and_a_mixture_is_named(tmp_path):
    untimed, week = las_file(tmp_path / "a.las", XYZ, 0), las_file(tmp_path / "week.las", XYZ, 1)
    data = laspy.read(week)
    data.header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
    data.write(tmp_path / "b.las")
    with collect_warnings() as warnings:
        assert (
            written(tmp_path, read([untimed, tmp_path / "b.las"])).header.global_encoding.gps_time_type == 1
        )
        assert not warnings
        written(tmp_path, read([tmp_path / "b.las", week]))
    assert "week.las has GPS week time" in warnings[0]


def test_inputs_on_different_lattices_stay_exact(tmp_path):
    first = las_file(tmp_path / "a.las", XYZ, 3, scale=0.01, red=IDS, scan_angle_rank=-IDS)
    second = las_file(tmp_path / "b.las", XYZ, 6, scale=0.00025, offset=UTM + 0.00001, extra={"k": IDS})
    result = written(tmp_path, read([first, second]))
    np.testing.assert_allclose(
        result.xyz, np.r_[laspy.read(first).xyz, laspy.read(second).xyz], rtol=0, atol=1e-8
    )
    assert result.red[:30].tolist() == (-result.scan_angle_rank[:30]).tolist() == result.k[30:].tolist()


def test_coordinates_that_span_more_than_las_can_hold_are_kept_in_fields(tmp_path):
    xyz = np.r_[XYZ, [[0, 0, 0]]]
    (tmp_path / "a.txt").write_text(rows(xyz))
    with collect_warnings() as warnings:
        result = written(tmp_path, read(tmp_path / "a.txt"))
    assert result.source_y.tolist() == xyz[:, 1].tolist()
    assert "source_x" in warnings[0]


def test_a_cloud_without_source_keeps_its_fields_and_scanners(tmp_path, device):
    cloud = PointCloud.from_coordinates(XYZ, {"scan_id": IDS % 2, "flag": IDS > 3})
    cloud = replace(cloud, scanners=cloud.local_coordinates([UTM, UTM + 1])).to(device)
    np.testing.assert_allclose(written(tmp_path, cloud).xyz, XYZ, rtol=0, atol=1e-8)
    again = read(tmp_path / "out.laz")
    np.testing.assert_allclose(again.input_coordinates(again.scanners), [UTM, UTM + 1], rtol=0, atol=1e-5)
    assert again.fields["scan_id"].tolist() == (IDS % 2).tolist()
    assert len(written(tmp_path, cloud.with_points(cloud.xyz[:0]), name="none.laz")) == 0


def test_a_file_from_a_newer_version_is_refused(tmp_path):
    notes = laspy.VLR("forestseg", 1, "", b'{"format_version": 2}')
    assert_refused(las_file(tmp_path / "a.las", XYZ, vlrs=[notes]), "newer forestseg")


@pytest.mark.parametrize("name", ["a b,c.laz", "[1] (x=2).LAZ", "~森 é.las", "zip!a%20.laz"])
def test_odd_names_work(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    cloud = PointCloud.from_coordinates(XYZ)
    write_points(name, cloud)
    write_raster(name + ".tif", rasterize(cloud.xyz, cloud.xyz[:, 2], 5, "amax"), cloud)
    assert len(read(name)) == 30
    assert sorted(path.name for path in tmp_path.iterdir()) == [name, name + ".tif"]


def test_an_input_is_never_overwritten_and_a_result_only_on_request(tmp_path):
    source = las_file(tmp_path / "a.laz", XYZ)
    (tmp_path / "link.laz").symlink_to(source)
    with pytest.raises(UserError, match="also an input"):
        write_points(source, read(source))
    with pytest.raises(UserError, match="also an input"):
        check_output(tmp_path / "link.laz", [source], overwrite=True)
    with pytest.raises(UserError, match="--overwrite"):
        check_output(source)
    with pytest.raises(UserError, match="cannot be written"):
        check_output(source / "below.laz")


def test_an_interruption_leaves_the_earlier_file_whole(tmp_path):
    (tmp_path / "a.csv").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "a.csv") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("name", ["out.laz", "out.las"])
def test_a_full_disk_leaves_the_earlier_file_whole(tmp_path, monkeypatch, name):
    class Full(io.FileIO):
        def write(self, data):
            if self.tell() + memoryview(data).nbytes > 3000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    (tmp_path / name).write_text("earlier")
    with monkeypatch.context() as patch, pytest.raises(UserError, match="free some space"):
        patch.setattr(Path, "open", lambda path, mode: Full(path, mode))
        write_points(tmp_path / name, PointCloud.from_coordinates(points(3000)))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_rasters_and_tables_lie_where_their_points_do(tmp_path):
    xyz = points(origin=[990_000, 200_000, 50])
    cloud = read(las_file(tmp_path / "a.laz", xyz, crs="EPSG:2263"))
    raster = rasterize(cloud.xyz, cloud.xyz[:, 2], 0.05, "amax")
    write_raster(tmp_path / "a.tif", raster, cloud, elevation=True)
    with rasterio.open(tmp_path / "a.tif") as image:
        assert image.crs.to_epsg() == 2263
        np.testing.assert_allclose(np.ravel(list(image.sample(xyz[:, :2]))), xyz[:, 2], atol=1e-3)
    loaded = load_raster(tmp_path / "a.tif", cloud, elevation=True)
    assert (loaded.column, loaded.row) == (raster.column, raster.row)
    np.testing.assert_allclose(loaded.values, raster.values, atol=1e-4)
    table = input_table(dict(zip(("top_x", "top_y", "top_z"), cloud.xyz.T, strict=True)), cloud)
    np.testing.assert_allclose(np.stack(list(table.values()), 1), xyz, rtol=0, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"up": "y", "unit": "ft", "scanner": [UTM, UTM, UTM + 1]}])
def test_a_stream_gives_what_reading_at_once_does(tmp_path, options):
    (tmp_path / "c.txt").write_text(rows(points(11, 2)))
    paths = [
        las_file(tmp_path / "a.laz", XYZ, intensity=IDS),
        las_file(tmp_path / "b.las", points(25, 1), 1, scale=0.01),
        tmp_path / "c.txt",
    ]
    assert (probe(paths[:2]).points, probe(paths)) == (55, None)
    whole, stream = read(paths, **options), Stream(paths, **options)
    assert (stream.count, stream.sample.origin) == (66, whole.origin)
    np.testing.assert_allclose([stream.low, stream.high], np.stack(whole.xyz.aminmax(dim=0)), atol=1e-5)
    chunks = list(stream.chunks(8))
    assert max(map(len, chunks)) == 8
    assert torch.cat([chunk.xyz for chunk in chunks]).equal(whole.xyz)
    with stream.writer(tmp_path / "streamed.laz", {"height_above_ground": np.float32}) as out:
        for chunk in chunks:
            out.write(chunk, {"height_above_ground": chunk.xyz[:, 2]})
    write_points(tmp_path / "whole.laz", whole, {"height_above_ground": whole.xyz[:, 2]})
    assert (tmp_path / "streamed.laz").read_bytes() == (tmp_path / "whole.laz").read_bytes()
