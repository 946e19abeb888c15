import json
import subprocess
import sys

import pandas as pd
import pytest
import torch

from forestseg.cli.main import main
from forestseg.cloud import PointCloud
from forestseg.io import write_points
from tests.stick_plots import cone

AIRBORNE = ["preset=airborne", "noise=none"]
HEIGHTS = (12.0, 15.0, 18.0)


@pytest.fixture(scope="module")
def plot(tmp_path_factory):
    """Three crowns with the ids 10, 20 and 30 over level ground. Another tool has joined the last two."""
    xy = torch.cartesian_prod(torch.arange(-4, 20, 0.4), torch.arange(-4, 4, 0.4))
    parts = [torch.nn.functional.pad(xy, (0, 1))]
    for number, height in enumerate(HEIGHTS):
        parts.append(torch.cat([cone(8 * number, 0, height, 2, 5), torch.tensor([[8 * number, 0, height]])]))
    tree = 10 * torch.arange(4).repeat_interleave(torch.tensor([len(part) for part in parts])).int()
    fields = {"ref_tree": tree, "ref_ground": (tree == 0).to(torch.uint8), "other": tree.clamp(max=20)}
    xyz = torch.cat(parts).double() + torch.tensor([612_000, 5_431_000, 400])
    path = tmp_path_factory.mktemp("evaluate") / "plot (1),a.laz"
    write_points(path, PointCloud.from_coordinates(xyz, fields))
    return path


def scores(folder, *words):
    assert main(["evaluate", *map(str, words), "-o", str(folder), "--overwrite"]) == 0
    return pd.read_csv(folder / "scores.csv").iloc[0].to_dict()


def test_a_run_and_its_saved_folder_get_the_same_scores(plot, tmp_path):
    table = tmp_path / "field.csv"
    table.write_text("Ref_Tree;Height (cm);DBH_mm\n10;1300;200\n20;1500;\n30;1600;300\n")
    figures = scores(tmp_path, plot, "--field-table", table, *AIRBORNE)
    expected = {"f1": 1, "coverage": 1, "correct": 3, "ground_kappa": 1, "point_recall": 1, "dbh_measured": 0}
    expected |= {
        "height_measured": 1,
        "height_mae_m": 1,
        "height_bias_m": 1 / 3,
        "height_rmse_m": (5 / 3) ** 0.5,
    }
    assert {name: figures[name] for name in expected} == pytest.approx(expected, abs=0.002)
    assert main(["run", str(plot), "-o", str(tmp_path / "run"), "output.report=false", *AIRBORNE]) == 0
    saved = scores(tmp_path, plot, "--field-table", table, "--result", tmp_path / "run")
    assert saved == pytest.approx(figures, abs=0.002, nan_ok=True)


def test_another_tools_labels_are_scored_from_their_field(plot, tmp_path):
    figures = scores(tmp_path, plot, "--result", plot, "score.result_field=other")
    assert (figures["correct"], figures["under_segmented"], figures["f1"]) == (1, 1, 0.4)
    figures = scores(tmp_path, plot, "--result", plot, "score.result_field=other", "score.no_tree=30")
    assert (figures["trees"], figures["point_precision"]) == (2, pytest.approx(2 / 3, abs=0.001))


def test_a_sweep_ends_with_one_table_and_leaves_nothing_behind(plot, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["evaluate", str(plot), "-m", "segmentation.min_height=2,16,30", *AIRBORNE]) == 0
    header, _, *rows = (line.split() for line in capsys.readouterr().out.splitlines())
    table = [dict(zip(header, row, strict=False)) for row in rows]
    assert [(row["segmentation.min_height"], row["found"]) for row in table] == [
        ("2", "3"),
        ("16", "1"),
        ("30", "0"),
    ]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "Give a cloud"),
        ("PLOT score.tree_field=truth", "no field 'truth'"),
        ("PLOT score.ground_field=other", "1 for ground"),
        ("PLOT score.min_iou=0.2", "at least 0.5"),
        ("PLOT data=lewos", "scores a model on its own data"),
        ("PLOT --result PLOT preset=senda", "cannot change a saved result"),
        ("PLOT --result PLOT score.result_field=theirs", "no field 'theirs'"),
        ("PLOT --result BARE", "in their order"),
        ("BARE", "score.tree_field"),
    ],
)
def test_what_cannot_be_scored_is_named(plot, tmp_path, capsys, words, message):
    write_points(tmp_path / "bare.laz", PointCloud.from_coordinates(cone(0, 0, 9, 2, 4)))
    paths = {"PLOT": str(plot), "BARE": str(tmp_path / "bare.laz")}
    assert main(["evaluate", *(paths.get(word, word) for word in words.split())]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tree_id,dbh_cm\n1,20\n2,30\n", "No id"),
        ("tree_id,dbh_cm\n10,20\n10,30\n", "both tree 10"),
        ("tree_id,dbh_cm\n10,20\n20,-999\n", "0 or less"),
        ("tree_id,girth\n10,20\n20,30\n", "no values under dbh_cm"),
    ],
)
def test_a_field_table_that_does_not_fit_is_refused(plot, tmp_path, capsys, text, message):
    (tmp_path / "field.csv").write_text(text)
    assert main(["evaluate", str(plot), "--field-table", str(tmp_path / "field.csv"), *AIRBORNE]) == 2
    assert message in capsys.readouterr().err


def test_scores_of_real_plots_agree_with_the_scorer_of_the_reference_data(shared_data, tmp_path):
    plot = shared_data / "airborne" / "SMaple.laz"
    assert main(["run", str(plot), "-o", str(tmp_path / "run"), "output.report=false", *AIRBORNE]) == 0
    command = [sys.executable, shared_data.parent / "score.py", "plot", plot, tmp_path / "run"]
    expected = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    expected = {
        name: value for name, value in expected.items() if "right" not in name and name != "unflagged"
    }
    figures = scores(tmp_path, plot, "--result", tmp_path / "run")
    assert {name: figures[name] for name in expected} == pytest.approx(expected, abs=1e-4)


def test_a_cloud_with_a_ground_reference_alone_gets_its_kappa(shared_data, tmp_path):
    figures = scores(tmp_path, shared_data / "ground" / "samp21.laz", "preset=airborne")
    assert list(figures) == ["ground_kappa"] and figures["ground_kappa"] > 0.8
