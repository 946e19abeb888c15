import base64
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import forestseg
from forestseg.frame import Frame
from forestseg.ops.grids.raster import Raster
from forestseg.report import page, write_report
from forestseg.report.charts import histogram, map_image
from forestseg.report.flags import flags
from forestseg.report.packing import evenly
from tests.report.results import AXIS, cylinders, page_data, surveyed


def test_the_slice_across_a_leaning_stem_is_its_circle_and_noise_is_left_out(tmp_path):
    result = cylinders([30, 120, np.nan], [4, 5, 3])
    result.points["classification"][:10] = 7
    write_report(result, tmp_path / "report.html")
    data = page_data(tmp_path / "report.html")
    uv, starts = data["slices"]["uv"].reshape(-1, 2), data["slices"]["starts"]
    for row, radius_mm in enumerate([150, 600]):
        points = uv[starts[row] : starts[row + 1]]
        assert len(points) > 50
        np.testing.assert_allclose(np.hypot(*points.T), radius_mm, atol=1)
    assert data["cloud"]["starts"].tolist() == [0, 0, 1990, 3990, 5990]
    xyz = data["cloud"]["xyz"].reshape(-1, 3) / 65535 * data["cloud"]["size"] + data["cloud"]["low"]
    np.testing.assert_allclose(xyz[1990:3990].mean(0), result.cloud.xyz[2000:4000].mean(0), atol=1e-3)
    assert {n: c for n, c in enumerate(data["inclinations"]["counts"]) if c} == {0: 1, 9: 2, 17: 1}
    of_trees = data["inclinations"]["trees"].reshape(3, -1)
    assert [np.flatnonzero(counts).tolist() for counts in of_trees] == [[0, 9], [], [9, 17]]


def test_a_huge_plot_with_endless_text_stays_under_15_mb_and_keeps_the_flagged_and_tallest_trees(tmp_path):
    count, text = 12_000, ["<>" * 5000] * 200
    heights = np.linspace(1.4, 1.6, count)
    result = cylinders(np.full(count, 20), heights, each=100, inputs=text, warnings=text)
    words = [f"{tree}{'<' * 500}" if tree < 100 else "" for tree in range(count)]
    write_report(surveyed(result, words, name=text[0], pieces=20), tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 15_000_000
    data = page_data(tmp_path / "report.html")
    tallest_inside = range(count - page.MAX_TREES + 100, count)
    assert data["trees"]["columns"][0]["values"].tolist() == [*range(1, 101), *tallest_inside]
    assert np.diff(data["cloud"]["starts"]).min() > 10
    assert sum(data["dbh"]["counts"]) == count - 1
    assert set(np.diff(data["cylinders"]["starts"])) == {12}
    assert data["cylinders"]["radius"].min() == round(1e4 * 0.2 / 12)
    assert sum(word["count"] for word in data["flags"]["words"]) == 100
    assert "10,000 flagged or tallest of 12,000 trees" in (tmp_path / "report.html").read_text("utf-8")


def test_cylinders_logs_and_the_outline_lie_on_the_points_of_a_cloud_in_feet(tmp_path):
    result = surveyed(cylinders([30, 20, 10], [4, 8, 3]), "")
    positions = {"x", "y", "z", "x0", "y0", "z0", "x1", "y1", "z1", "breast_x", "breast_y", "breast_z"}
    tables = {
        name: table.assign(**{axis: table[axis] / 0.3048 for axis in positions & set(table)})
        for name, table in result.tables.items()
    }
    cloud = replace(result.cloud, frame=Frame(0.3048, 0.3048))
    write_report(replace(result, cloud=cloud, tables=tables), tmp_path / "report.html")
    data = page_data(tmp_path / "report.html")
    wood, first_foot = data["cylinders"], data["trees"]["feet"][:2]
    second = slice(*wood["starts"][1:3])
    tops = wood["step"] * wood["ends"].reshape(-1, 2, 3)[second, 1]
    np.testing.assert_allclose(tops, np.outer([2, 4, 6, 8], AXIS / AXIS[2]), atol=1e-3)
    assert wood["measured"][second].tolist() == [1, 1, 0, 0]
    np.testing.assert_allclose([data["logs"]["x1"][0], data["logs"]["y1"][0]], first_foot + 3, atol=1e-3)
    np.testing.assert_allclose(data["plot_outlines"]["xy"][:2], first_foot - 1, atol=1e-3)
    assert data["origin"] is None


def test_a_result_of_the_first_release_gives_a_report_that_calls_its_lai_an_index(tmp_path):
    result = forestseg.load(Path(__file__).parents[1] / "stored/0.1.0/result")
    write_report(result, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text("utf-8")
    assert "This LAI is only an index" in text
    assert "Trees to check" not in text


@settings(max_examples=30)
@given(st.lists(st.sets(st.sampled_from(["no_dbh", "crown_unseen", "new", "<b>"])), max_size=6))
def test_each_tree_keeps_its_flags_whether_known_or_not(words):
    shown = flags(words, np.arange(len(words)))
    masks = np.frombuffer(base64.b64decode(shown["trees"]["base64"]), "<u4")
    names = [word["word"] for word in shown["words"]]
    assert [{name for bit, name in enumerate(names) if mask >> bit & 1} for mask in masks] == words


@settings(max_examples=50)
@given(st.lists(st.integers(0, 40), max_size=8), st.integers(0, 100))
def test_a_budget_is_shared_fairly_and_nearly_used_up(sizes, budget):
    group = np.repeat(np.arange(len(sizes)), sizes).astype(int)
    kept = np.bincount(group[evenly(group, len(sizes), budget)], minlength=len(sizes))
    assert min(budget - len(sizes), sum(sizes)) <= kept.sum() <= budget
    assert kept.tolist() == [min(size, kept.max()) for size in sizes]


def test_histograms_have_round_classes_and_skip_what_was_not_measured():
    assert histogram(np.array([4.9, 5, 61, np.nan]), 1) == {"step": 5, "counts": [1, 1, *[0] * 10, 1]}
    assert histogram(np.array([np.nan]), 1) is None


def test_a_large_map_is_averaged_over_the_cells_that_have_a_value():
    image = map_image(Raster(torch.tensor([[1, 3, torch.nan], [torch.nan, 8, torch.nan]]), 0.5, -4, 2), 2)
    assert (image["left"], image["bottom"], image["cell"], image["width"]) == (-2, 1, 1, 2)
    assert image["top"] == pytest.approx(4)
