import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from forestseg.cli.main import main
from forestseg.errors import UserError, collect_warnings
from forestseg.io import read_table
from forestseg.survey.harvest.estimate import HARVEST_COLUMNS, estimate_yield

# Table 3 of Senda et al., "Individual Segmentation of Point Cloud Utilizing Tree Form for Analyzing 3D
# Structure of Trees": twelve peach trees.
VOLUME = np.array([1.948, 1.693, 2.280, 1.444, 2.168, 1.987, 2.092, 1.610, 1.420, 1.732, 1.777, 1.273])
YIELD = np.array(
    [185.27, 153.76, 162.08, 151.14, 174.28, 177.13, 183.05, 142.56, 141.86, 164.72, 162.73, 143.78]
)
BY_ID = "tree_id,yield_kg\n" + "".join(f"{n},{kg}\n" for n, kg in enumerate(YIELD, 1))


@pytest.fixture(autouse=True)
def trees(tmp_path, monkeypatch):
    """Senda's trees in a row, 4 m apart, then a middling one, a giant and one without a volume."""
    monkeypatch.chdir(tmp_path)
    lines = [f"{n},{612000 + 4 * n},5431000.5,{v}\n" for n, v in enumerate([*VOLUME, 2, 5, ""], 1)]
    Path("trees.csv").write_text("tree_id,x,y,voxel_volume_m3\n" + "".join(lines))


def estimated(text, encoding="utf-8", **options):
    Path("harvest.csv").write_bytes(text.encode(encoding))
    with collect_warnings() as warnings:
        result = estimate_yield(
            read_table("trees.csv"), read_table("harvest.csv", HARVEST_COLUMNS), **options
        )
    return result, " ".join(warnings)


def test_sendas_table_gives_the_published_line(capsys):
    Path("harvest.csv").write_text(BY_ID)
    assert main(["yield", "trees.csv", "harvest.csv"]) == 0
    out, err = capsys.readouterr()
    assert all(figure in out for figure in ("0.609", "38.347", "93.401"))
    assert "extrapolated" in err
    assert json.loads(Path("yield/yield.json").read_text())["r2"] == pytest.approx(0.609, abs=5e-4)
    assert Path("yield/yield.png").read_bytes().startswith(b"\x89PNG")
    others = pd.read_csv("yield/yield.csv")[12:]
    np.testing.assert_allclose(others.yield_predicted, 38.347 * np.array([2, 5, np.nan]) + 93.401, atol=0.01)
    assert others.extrapolated.tolist() == [0, 1, 0]
    assert main(["yield", "trees.csv", "harvest.csv", "-o", "yield"]) == 2


def test_errors_and_intervals_match_refitting_and_the_textbook():
    result, _ = estimated(BY_ID)
    refits = [
        np.polyval(np.polyfit(np.delete(VOLUME, n), np.delete(YIELD, n), 1), VOLUME[n]) for n in range(12)
    ]
    assert result.figures["leave_one_out_rmse"] == pytest.approx(np.sqrt(np.mean((refits - YIELD) ** 2)))
    assert result.figures["p_value"] == pytest.approx(stats.linregress(VOLUME, YIELD).pvalue)
    line, covariance = np.polyfit(VOLUME, YIELD, 1, cov=True)
    variance = np.square(np.polyval(line, VOLUME) - YIELD).sum() / 10 + [2, 1] @ covariance @ [2, 1]
    expected = stats.t.interval(0.95, 10, np.polyval(line, 2), np.sqrt(variance))
    assert (result.table["yield_low"][12], result.table["yield_high"][12]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("header", "row", "encoding", "joined_by"),
    [
        ("", "{n} {kg}", "utf-8", "id"),
        ("収量;番号\n", "{kg};{n:03}", "shift_jis", "id"),
        ("ID\tFruits\tHarvest (kg)\n", "{n}.0\t7\t{kg}", "utf-16", "id"),
        ("", "{x};5431000,2;{kg}", "utf-8", "position"),
        ("Tree;Easting;Northing;Ertrag\n", "{other};{x};5431000,2;{kg}", "cp1252", "position"),
    ],
)
def test_rows_find_their_trees_however_the_table_was_made(header, row, encoding, joined_by):
    lines = [
        row.format(n=n, other=13 - n, x=612000 + 4 * n, kg=str(kg).replace(".", ","))
        for n, kg in enumerate(YIELD, 1)
    ]
    result, _ = estimated(header + "\n".join(lines[::-1]), encoding)
    assert result.table["yield_observed"][:12].tolist() == YIELD.tolist()
    assert result.figures["joined_by"] == joined_by


def test_rows_without_a_tree_of_their_own_are_left_out_and_named():
    positions = [612004, 612008, 612012, 612013, 612018]
    result, warnings = estimated(
        "x,y,kg\n" + "".join(f"{x},5431000.5,{n}\n" for n, x in enumerate(positions))
    )
    np.testing.assert_array_equal(result.table["yield_observed"][:5], [0, 1, 2, np.nan, np.nan])
    assert "line 5, 6" in warnings
    assert "no clear relation" in warnings


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("tree_id,kg\n1,5\n2,6\n", {}, "at least 3"),
        ("tree_id,kg\n1,5\n2,5\n3,5\n", {}, "same yield"),
        ("tree_id,kg\n1,5\n2,6\n1,7\n", {}, "Lines 2 and 4"),
        ("tree_id,kg\n1,5\n2,-999\n3,7\n", {}, "negative"),
        ("tree_id,kg\n91,5\n92,6\n", {}, "not in trees.csv"),
        ("tree_id,a,b\n1,5,6\n2,6,7\n", {}, "--column"),
        ("tree_id,x,y,kg\n1,612008,5431000,5\n2,612004,5431000,6\n", {}, "--by position"),
        ("tree_id,kg\n", {}, "no rows"),
        (BY_ID, {"predictor": "girth"}, "--predictor"),
        (BY_ID, {"by": "position"}, "no column x"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(text, options, message):
    with pytest.raises(UserError, match=message):
        estimated(text, **options)
