import importlib.util
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread

from forestseg.cli.main import main
from forestseg.cloud import PointCloud
from forestseg.errors import UserError
from forestseg.io import write_points
from forestseg.report import colours, from_open3d, to_open3d, viewer
from forestseg.report.viewer import colourings, cylinder_mesh, paint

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


def test_logs_and_built_things_stand_out_and_fields_may_have_gaps():
    fields = {"tree_id": [np.nan, 0, 0, 2], "classification": [3, 3, 6, 5], "kind": [99, 4, 5, 1]}
    cloud = PointCloud.from_coordinates(np.eye(4, 3), fields | {"intensity": [np.nan, 900, 900, 1000]})
    rest = [colours.OTHER, colours.LOG, colours.BUILT]
    np.testing.assert_allclose(255 * paint(cloud, "tree"), [*rest, colours.DISTINCT[2]])
    np.testing.assert_allclose(255 * paint(cloud, "kind"), [*rest, colours.WOOD])
    np.testing.assert_allclose(255 * paint(cloud, "intensity")[1], colours.HEIGHTS[0])


@needs_open3d
def test_the_mesh_has_the_volume_of_the_cylinders_and_tells_inferred_from_measured():
    ends = {"x0": [0.0, 5], "y0": 0.0, "z0": 0.0, "x1": [0.0, 8], "y1": [0.0, 4], "z1": [2.0, 0]}
    mesh = cylinder_mesh(pd.DataFrame(ends | {"radius_m": [0.2, 0.1], "measured": [1, 0]}))
    assert mesh.get_volume() == pytest.approx(np.pi * (0.2**2 * 2 + 0.1**2 * 5))
    upright = np.asarray(mesh.vertices)[:, :1] < 1
    expected = np.where(upright, colours.MEASURED, colours.INFERRED)
    np.testing.assert_allclose(255 * np.asarray(mesh.vertex_colors), expected)


def test_view_sets_a_runs_cylinders_on_its_points_and_does_without_damaged_ones(
    tmp_path, monkeypatch, capsys
):
    run = shutil.copytree(Path(__file__).parents[1] / "stored/0.1.0/result", tmp_path / "run")
    shown = []
    monkeypatch.setattr(viewer, "load_open3d", lambda: None)
    monkeypatch.setattr(viewer, "show", lambda *given: shown.append((given[0], given[4])))
    assert main(["view", str(run), "--show", "cylinders"]) == 2
    assert "has no cylinders" in capsys.readouterr().err

    summary = json.loads((run / "summary.json").read_text())
    (run / "summary.json").write_text(json.dumps(summary | {"files": [*summary["files"], "cylinders.csv"]}))
    foot = pd.read_csv(run / "trees.csv").iloc[0]
    ends = {axis + end: [foot[axis]] for axis in "xyz" for end in "01"}
    pd.DataFrame(ends | {"radius_m": 0.1, "measured": 1}).to_csv(run / "cylinders.csv")
    assert main(["view", str(run)]) == 0
    cloud, cylinders = shown.pop()
    assert (cloud.xyz - torch.tensor(cylinders[["x0", "y0", "z0"]].to_numpy())).norm(dim=1).min() < 0.3

    (run / "cylinders.csv").write_text("x0;y0\n1,5;2,5\n")
    assert main(["view", str(run)]) == 0
    assert shown.pop()[1] is None
    assert "cylinders are not shown" in capsys.readouterr().err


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
