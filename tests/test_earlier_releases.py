"""What any release wrote, or offered, still works. `scripts/store_release.py` fills `stored/`."""

import inspect
import json
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import forestseg
from forestseg import ops
from forestseg.config.compose import compose, flatten
from forestseg.config.saved import overrides_from
from forestseg.jobs.runner import Runner
from forestseg.leafwood.checkpoint import load_classifier
from forestseg.metrics import score_instances
from forestseg.simulate import TreeSpec, simulate_plot
from scripts import release_interface as interface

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


def only_adds_optional(old, new):
    """Whether every call that fits the `old` parameters means the same to the `new` ones."""
    # A parameter may gain a default.
    new = [bare if (bare := word.partition("=")[0]) in old else word for word in new]
    positional = [word for word in old if word.startswith("positional")]
    return (
        new[: len(positional)] == positional
        and set(old) <= set(new)
        and all("=" in word or "*" in word for word in set(new) - set(old))
    )


@pytest.mark.parametrize(
    ("later", "fits"),
    [
        (lambda a, b=1, c=2, *, d, e=3, **more: 0, True),
        (lambda a=0, b=1, *, d: 0, True),
        (lambda a, c=2, b=1, *, d: 0, False),
        (lambda a, b=2, *, d: 0, False),
        (lambda a, b, *, d: 0, False),
        (lambda a, *, b=1, d: 0, False),
        (lambda a, b=1, *, d, e: 0, False),
        (lambda renamed, b=1, *, d: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_a_changed_signature_is_told_from_a_widened_one(later, fits):
    earlier = interface.parameters(lambda a, b=1, *, d: 0)
    assert only_adds_optional(earlier, interface.parameters(later)) == fits


@every("*/interface.json")
def test_the_public_names_keep_their_signatures(stored):
    broken = {}
    for name, members in json.loads(stored.read_bytes())["names"].items():
        now = interface.describe(interface.find(name))
        for member, old in members.items():
            if member not in now or not only_adds_optional(old, now[member]):
                broken[f"{name} {member}"] = {"was": old, "is": now.get(member)}
    assert broken == {}


@every("*/interface.json")
def test_every_module_imports_at_its_old_path_and_hides_no_function(stored):
    for name in json.loads(stored.read_bytes())["modules"]:
        assert inspect.ismodule(import_module(name))
    assert inspect.isfunction(ops.fpfh) and inspect.isfunction(ops.watershed)
    for package in (forestseg, ops):
        assert all(callable(getattr(package, name)) for name in package.__all__)


@every("*/interface.json")
def test_the_commands_keep_their_flags_options_and_keys(stored):
    old = json.loads(stored.read_bytes())
    assert set(old["config_files"]) <= set(interface.config_files())
    for command, flags in old["flags"].items():
        assert set(flags) <= set(interface.flags(command)), command
    for config, keys in old["keys"].items():
        assert set(keys) <= set(interface.keys(config)), config


@every("*/checkpoints")
def test_stored_leaf_wood_models_give_the_answers_they_gave(stored):
    tree = forestseg.read(stored / "tree.laz")
    with np.load(stored / "answers.npz") as answers:
        for model, old in answers.items():
            new = load_classifier(stored / f"{model}.safetensors")(tree).numpy()
            assert old.std() > 0.005, model
            # Another CPU may break a few ties between neighbours otherwise.
            assert (np.abs(new - old) < 0.002).mean() > 0.98, model


@every("*/checkpoints/crowns.safetensors")
def test_a_stored_crown_network_parts_two_crowns_that_touch(stored):
    trees = [TreeSpec("conifer", x, 2.0, dbh=0.2, height=6.0, crown_radius=1.3) for x in (1.6, 3.4)]
    cloud = simulate_plot("conifer", size=5.0, trees=trees, shrubs=0, spacing=0.07).cloud
    found = forestseg.run(cloud, {"segmentation.checkpoint": str(stored), "leafwood": "none"})
    scores = score_instances(cloud.fields["ref_tree"], torch.as_tensor(found.points["tree_id"]))
    assert scores.f1 == 1 and scores.coverage > 0.75


@every("*/training")
def test_a_stored_training_run_goes_on_from_where_it_stopped(stored, command, tmp_path):
    run, tree = shutil.copytree(stored, tmp_path / "run"), stored.parent / "checkpoints" / "tree.laz"
    places = [f"data.root={tree}", f"data.cache={tmp_path / 'cache'}"]
    done = command("train", f"resume={run}", "trainer.max_epochs=2", *places)
    assert done.status == 0, done.err
    assert set(pd.read_csv(run / "logs" / "version_1" / "metrics.csv")["epoch"]) == {1}
    old, new = (torch.load(folder / "checkpoints" / "last.ckpt") for folder in (stored, run))
    assert new["global_step"] == 2 * old["global_step"]
    cloud = forestseg.read(tree)
    assert not torch.equal(load_classifier(stored)(cloud), load_classifier(run)(cloud))
