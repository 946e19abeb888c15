import importlib.util
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from matplotlib.image import imread

from forestseg.cli.main import main
from forestseg.cloud import PointCloud
from forestseg.errors import UserError
from forestseg.io import write_points
from forestseg.report import colours, from_open3d, to_open3d
from forestseg.report.viewer import colourings, paint

needs_open3d = pytest.mark.skipif(
    importlib.util.find_spec("open3d") is None, reason="Open3D is not installed"
)
CORNER = np.array([5e5, 6e6, 300])


@pytest.fixture
def folder(tmp_path):
    """A result whose lower half is wood."""
    xyz = np.random.default_rng(0).random((20_000, 3)) * [4, 4, 10]
    write_points(
        tmp_path / "points.laz",
        PointCloud.from_coordinates(xyz + CORNER),
        {"wood": torch.tensor(xyz[:, 2] < 5)},
    )
    return tmp_path


@needs_open3d
def test_map_coordinates_colours_and_normals_survive_the_trip_through_open3d():
    world = CORNER + np.array([[0, 0, 0], [10.001, 2.002, 3.003]])
    fields = {
        "red": [65535, 0],
        "green": [257, 0],
        "blue": [0, 9],
        "normal_x": [1.0, 0],
        "normal_y": [0.0, 0],
    }
    geometry = to_open3d(PointCloud.from_coordinates(world, fields | {"normal_z": [0.0, 1]}))
    np.testing.assert_allclose(geometry.points, world, atol=1e-5, rtol=0)
    np.testing.assert_allclose(geometry.colors[0], [1, 1 / 255, 0])
    back = from_open3d(geometry)
    np.testing.assert_allclose(back.coordinates(), world, atol=1e-5, rtol=0)
    assert {name: back.fields[name].tolist() for name in fields} == fields
    with pytest.raises(UserError, match="got a list"):
        from_open3d([])


def test_a_cloud_is_painted_by_the_fields_that_it_fills():
    fields = {"tree_id": [0, 0, 2], "classification": [2, 3, 5], "wood": [0, 0, 1], "intensity": [0, 0, 0]}
    cloud = PointCloud.from_coordinates(np.diag([1.0, 2, 3]), fields)
    assert colourings(cloud) == ["tree", "wood", "height"]
    np.testing.assert_allclose(
        255 * paint(cloud, "tree"), [colours.GROUND, colours.OTHER, colours.DISTINCT[2]]
    )
    np.testing.assert_allclose(255 * paint(cloud, "height")[1:], [colours.HEIGHTS[0], colours.HEIGHTS[-1]])
    with pytest.raises(UserError, match="choose tree, wood, height"):
        paint(cloud, "branch")


def test_without_the_extra_view_says_how_to_get_it(folder, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "open3d", None)
    assert main(["view", str(folder)]) == 2
    assert "forestseg[open3d]" in capsys.readouterr().err


def test_a_folder_that_is_no_result_is_named(tmp_path, capsys):
    assert main(["view", str(tmp_path)]) == 2
    assert "no points.laz" in capsys.readouterr().err


@needs_open3d
@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_without_a_display_view_points_to_the_report(folder, monkeypatch, capsys):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    assert main(["view", str(folder)]) == 2
    assert "report.html" in capsys.readouterr().err


@needs_open3d
@pytest.mark.skipif(shutil.which("xvfb-run") is None, reason="Xvfb is not installed")
def test_the_window_shows_a_result_upright_with_leaves_above_wood(folder):
    view = [sys.executable, "-m", "forestseg", "view", folder, "--screenshot", folder / "view.png"]
    subprocess.run(["xvfb-run", "-a", *view], check=True, capture_output=True, timeout=300)
    image = 255 * imread(folder / "view.png")[..., :3]
    leaf, wood = (np.nonzero(np.abs(image - colour).max(2) < 3)[0] for colour in (colours.LEAF, colours.WOOD))
    assert min(len(leaf), len(wood)) > 5000
    assert leaf.mean() < wood.mean() - 100
