"""What any release wrote, or offered, still works. `scripts/store_release.py` fills `stored/`."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import forestseg
from forestseg.config.compose import compose, flatten
from forestseg.config.saved import overrides_from
from forestseg.jobs.runner import Runner

STORED = Path(__file__).parent / "stored"


def every(pattern):
    return pytest.mark.parametrize(
        "stored", sorted(STORED.glob(pattern)), ids=lambda path: str(path.relative_to(STORED))
    )


def test_this_release_is_stored():
    assert (STORED / forestseg.__version__ / "result" / "summary.json").is_file()


@every("*/result")
def test_a_stored_result_opens_with_its_simulated_tree(stored):
    result = forestseg.load(stored)
    (tree,) = result.trees.itertuples()
    assert (tree.x - 5e5, tree.y - 5.4e6, tree.dbh_cm / 100) == pytest.approx((2, 2, 0.2), abs=0.03)
    assert "32632" in result.cloud.crs
    top = result.cloud.xyz[result.points["tree_id"] == 1, 2].max() + result.cloud.origin[2]
    assert top == pytest.approx(tree.z + tree.height_m, abs=1e-3)
    foot = result.cloud.local_coordinates([[tree.x, tree.y, tree.z]])
    assert float(result.rasters["terrain"].sample(foot)) == pytest.approx(float(foot[0, 2]), abs=0.1)
    assert set(result.tables) >= {"stems", "branches", "voxels", "stem_positions", "leaf_profile"}
    assert set(result.rasters) >= {"canopy", "lai", "open_space"}


@every("*/result")
def test_a_stored_run_can_be_repeated_in_place_and_loses_no_name(stored, command, tmp_path):
    out = shutil.copytree(stored, tmp_path / "out")
    assert command("run", stored / "points.laz", "-o", out, "--config", out, "--overwrite").status == 0
    old, new = forestseg.load(stored), forestseg.load(out)
    assert np.array_equal(old.cloud.xyz, new.cloud.xyz)
    pd.testing.assert_series_equal(old.trees["dbh_cm"], new.trees["dbh_cm"], atol=1)
    assert set(flatten(old.summary)) <= set(flatten(new.summary))
    assert set(old.summary["files"]) <= set(new.summary["files"])
    assert set(old.points) <= set(new.points)
    for name, table in old.tables.items():
        assert set(table) <= set(new.tables[name]), name


@every("*/configs/*.yaml")
def test_a_stored_config_builds_with_all_its_settings(stored):
    saved = flatten(yaml.safe_load(stored.read_bytes()))
    del saved["format_version"]
    built = flatten(Runner(compose("config", overrides_from(stored, []))).config)
    assert {key: built[key] for key in saved} == saved


def test_the_public_names_stay():
    names = {"ForestsegWarning", "PointCloud", "Result", "UserError", "load", "read", "run"}
    assert names <= set(forestseg.__all__)
    assert all(callable(getattr(forestseg, name)) for name in forestseg.__all__)
