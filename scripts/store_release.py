"""Keep what this release writes in tests/stored/<version>, so that the tests hold later releases to it.

    python scripts/store_release.py

Run it just before a release. Never change the folder of a version that has been released.
"""

import shutil
import tempfile
from pathlib import Path

from pyproj import CRS

import forestseg
from forestseg import resources
from forestseg.config.compose import compose
from forestseg.config.saved import STAGE_GROUPS, write_config
from forestseg.io import write_points
from forestseg.jobs.runner import Runner
from forestseg.simulate import TreeSpec, simulate_plot

STORED = Path(__file__).resolve().parents[1] / "tests" / "stored" / forestseg.__version__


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
    for group in STAGE_GROUPS:
        for number, option in enumerate(options(group)):
            runs.setdefault(f"options_{number}", []).append(f"{group}={option}")
    for name, words in runs.items():
        write_config(Runner(compose("config", words)).config, STORED / "configs" / f"{name}.yaml")


if __name__ == "__main__":
    shutil.rmtree(STORED, ignore_errors=True)
    store_result()
    store_configs()
    print(f"Wrote {STORED}")
