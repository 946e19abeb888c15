import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from forestseg.ops.grids.raster import Raster
from forestseg.report import page, write_report
from forestseg.report.charts import histogram, map_image
from forestseg.report.packing import evenly
from tests.report.results import cylinders, page_data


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


def test_a_huge_plot_with_endless_warnings_stays_under_15_mb_and_keeps_the_tallest_trees(tmp_path):
    count, text = 12_000, ["<>" * 5000] * 200
    heights = np.linspace(1.4, 1.6, count)
    result = cylinders(np.full(count, 20), heights, each=100, inputs=text, warnings=text)
    write_report(result, tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 15_000_000
    data = page_data(tmp_path / "report.html")
    assert data["trees"]["columns"][0]["values"].tolist() == list(
        range(count - page.MAX_TREES + 1, count + 1)
    )
    assert np.diff(data["cloud"]["starts"]).min() > 20
    assert sum(data["dbh"]["counts"]) == count
    assert "10,000 tallest of 12,000 trees" in (tmp_path / "report.html").read_text("utf-8")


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
