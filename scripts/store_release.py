"""Keep what this release writes in tests/stored/<version>, so that the tests hold later releases to it.

    python scripts/store_release.py

Run it just before a release. Never change the folder of a version that has been released.
"""

import contextlib
import shutil
import tempfile
from pathlib import Path

import numpy as np
from pyproj import CRS
from release_interface import write_interface

import forestseg
from forestseg import resources
from forestseg.cli.main import main
from forestseg.config.compose import compose
from forestseg.config.saved import write_config
from forestseg.io import write_points
from forestseg.jobs.runner import Runner
from forestseg.leafwood.checkpoint import load_classifier
from forestseg.simulate import TreeSpec, simulate_plot, simulate_tree

STORED = Path(__file__).resolve().parents[1] / "tests" / "stored" / forestseg.__version__
# Between them they have every head that learns, and the features that need nothing but positions.
SMALL_MODELS = {
    "default": ["model.head.channels=8", "model.head.rounds=[6]"],
    "pointnet": ["model.head.channels=8", "model.head.rounds=[6]", "model.head.hidden=4"],
    "decision_tree": ["model.head.max_depth=4"],
    "lda": [],
}


def options(group: str) -> list[str]:
    """The names in a config group."""
    return sorted(path.stem for path in (resources.config_dir() / group).glob("*.yaml"))


def store_result() -> None:
    """A run on one simulated tree, 20 cm thick, 2 m east and north of 500000, 5400000."""
    tree = TreeSpec("conifer", 2.0, 2.0, dbh=0.2, height=5.0, crown_radius=1.0)
    plot = simulate_plot(
        "conifer", size=4.0, trees=[tree], shrubs=0, spacing=0.06, origin=(5e5, 5.4e6, 300.0)
    )
    cloud = forestseg.PointCloud.from_coordinates(plot.cloud.coordinates(), crs=CRS("EPSG:32632").to_wkt())
    with tempfile.TemporaryDirectory() as scratch:
        write_points(Path(scratch) / "plot.laz", cloud)
        forestseg.run(Path(scratch) / "plot.laz", ["output.report=false"], output=STORED / "result")


def store_configs() -> None:
    """The config of each preset, and as few more as name every option of every stage."""
    runs = {preset: [f"preset={preset}"] for preset in options("preset")}
    for group in sorted(compose("config").keys() - {"preset"}):
        for number, option in enumerate(options(group)):
            runs.setdefault(f"options_{number}", []).append(f"{group}={option}")
    for name, words in runs.items():
        write_config(Runner(compose("config", words)).config, STORED / "configs" / f"{name}.yaml")


def store_checkpoints() -> None:
    """The crown network, small leaf/wood models with their answers on a tree, and one run's folder."""
    kept = STORED / "checkpoints"
    kept.mkdir(parents=True)
    shutil.copy(resources.checkpoint_dir() / "crowns.safetensors", kept)
    words = [
        "data=files",
        "data.root=tree.laz",
        "data.label_field=ref_wood",
        "data.cache=cache",
        "split=none",
    ]
    words += ["augment.copies=0", "augment.bare_copies=0", "trainer.max_epochs=1", "schedule.steps=30"]
    words += ["schedule.patches=2", "trainer.enable_progress_bar=false"]
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_points("tree.laz", simulate_tree("orchard", spacing=0.1).cloud)
        answers = {}
        for model, sizes in SMALL_MODELS.items():
            if main(["train", "-o", model, f"model={model}", *words, *sizes]):
                raise SystemExit(f"Could not train {model}.")
            shutil.copy(Path(model, "model.safetensors"), kept / f"{model}.safetensors")
            answers[model] = load_classifier(f"./{model}")(forestseg.read("tree.laz")).half().numpy()
        np.savez_compressed(kept / "answers.npz", **answers)
        shutil.copy("tree.laz", kept)
        # TensorBoard names its files after the machine.
        shutil.copytree("default", STORED / "training", ignore=shutil.ignore_patterns("events.*"))


if __name__ == "__main__":
    shutil.rmtree(STORED, ignore_errors=True)
    store_result()
    store_configs()
    store_checkpoints()
    write_interface(STORED / "interface.json")
    print(f"Wrote {STORED}")
