import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import forestseg
from forestseg.cli.main import main
from forestseg.config.build import build
from forestseg.config.compose import compose
from forestseg.errors import ForestsegWarning
from forestseg.io import write_points
from forestseg.leafwood.scan_rules import ScanRules
from forestseg.simulate import (
    Scanner,
    TreeSpec,
    control_points,
    grow_plot,
    grow_tree,
    merge_scans,
    scan,
    write_ptx,
)


def test_raw_scans_are_registered_and_run_as_published(tmp_path):
    tree = TreeSpec("orchard", 2, 2, dbh=0.2, height=2.5, crown_radius=0.8, crown_base=1.0)
    forest = grow_plot(size=4, trees=[tree], shrubs=0, origin=(500_000, 3_700_000, 120))
    stations = [Scanner(0.8, 1.2, 1.0, step_deg=0.5, heading_deg=40), Scanner(3.2, 2.8, 1.0, 0.5, 200)]
    scans = [scan(forest, station, seed=number) for number, station in enumerate(stations)]
    for number, one in enumerate(scans):
        raw, control = tmp_path / f"{number}.ptx", tmp_path / f"{number}.csv"
        write_ptx(raw, [one], registered=False)
        names = ["local_x", "local_y", "local_z", "x", "y", "z"]
        pd.DataFrame(np.hstack(control_points(one)), columns=names).to_csv(control, index_label="id")
        assert main(["register", str(raw), "--gcp", str(control), "-o", str(tmp_path / f"{number}.laz")]) == 0
    inputs, out = [str(tmp_path / f"{number}.laz") for number in range(2)], tmp_path / "out"
    assert main(["run", *inputs, "-o", str(out), "preset=miyamoto", "stand.stem_heights=[0.5]"]) == 0

    result, truth = forestseg.load(out), merge_scans(scans)
    np.testing.assert_allclose(result.cloud.coordinates(), truth.coordinates(), atol=0.002, rtol=0)
    # The files carry intensity, image and scanners so well that the labels are those of the scans in memory.
    plant = np.isin(result.points["classification"], (3, 5))
    wood = result.points["wood"][plant]
    assert (wood == ScanRules()(truth).numpy()[plant]).mean() > 0.99
    assert (wood == truth.fields["ref_wood"].numpy()[plant]).mean() > 0.8

    voxels, figures = result.tables["voxels"], json.loads((out / "summary.json").read_text())["figures"]
    area = (25 * (voxels["category"] == 1).sum() + 12.5 * (voxels["category"] == 3).sum()) / 1e4
    lai = result.rasters["lai"].values
    assert voxels["points"].min() == 3
    assert float(lai.nansum()) == pytest.approx(area, rel=1e-3)
    assert figures["lai"] == pytest.approx(area / int(lai.isfinite().sum()), rel=1e-3)
    assert 0.5 < area / forest.trees["leaf_area_m2"][0] < 2
    stems = result.tables["stem_positions"]
    assert len(stems) and np.hypot(stems["x"] - 500_002, stems["y"] - 3_700_002).max() < 0.15
    assert result.rasters["terrain"].cell == pytest.approx(0.1)
    assert 'id="figure-lai"' in (out / "report.html").read_text("utf-8")


def test_the_tree_is_refitted_to_a_scanner_that_the_published_thresholds_do_not_suit(tmp_path):
    def dim_scan(seed):
        forest = grow_tree(TreeSpec("orchard", dbh=0.2, height=2.5, crown_radius=0.8), seed=seed)
        cloud = scan(forest, Scanner(2, 0, 1.0, step_deg=0.4)).cloud
        return replace(cloud, fields={**cloud.fields, "intensity": (0.6 * cloud.fields["intensity"]).round()})

    write_points(tmp_path / "labelled.laz", dim_scan(0))
    data = ["data=files", f"data.root={tmp_path / 'labelled.laz'}", "data.label_field=ref_wood"]
    model = ["model=decision_tree", "features=scan", "split=none", f"data.cache={tmp_path / 'cache'}"]
    assert main(["train", "-o", str(tmp_path / "fit"), *data, *model]) == 0

    unseen = dim_scan(1)
    truth = unseen.fields["ref_wood"].bool()
    with pytest.warns(ForestsegWarning, match="do not fit this scanner"):
        assert not ScanRules()(unseen).any()
    fitted = ["leafwood=decision_tree", f"leafwood.checkpoint={tmp_path / 'fit' / 'model.safetensors'}"]
    classifier = build(compose(overrides=fitted).leafwood, "leafwood")
    wood = classifier(unseen, torch.zeros(len(unseen), dtype=torch.int64)) > 0.5
    assert wood[truth].float().mean() > 0.6
    assert wood[~truth].float().mean() < 0.1
