"""The folder in which a run in tiles keeps its work, so that it can be resumed."""

import hashlib
import json
import os
import shutil
from pathlib import Path

from forestseg.config.compose import flatten
from forestseg.config.words import is_path_key
from forestseg.errors import warn
from forestseg.io.csv_writer import on_host
from forestseg.io.stream import Stream
from forestseg.jobs.runner import Runner
from forestseg.jobs.tiling import shelf
from forestseg.jobs.tiling.plan import Box, Plan, plan_tiles
from forestseg.versions import software_versions

# A tile's load is estimated from a sample, so a small excess means nothing.
_TOLERATED_EXCESS = 1.1


def work_folder(scratch: Path, inputs: list[Path], runner: Runner) -> Path:
    """A folder in `scratch`, named for all that its content depends on. Any other run's is cleared away."""
    settings = {
        key: value
        for key, value in flatten(runner.config).items()
        if not key.startswith(("output.", "device", "tiling.scheduler"))
    }
    named = [
        Path(value) for key, value in settings.items() if is_path_key(key) and os.path.isfile(str(value))
    ]
    files = [
        (str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in [*inputs, *named]
    ]
    digest = hashlib.sha256(json.dumps([settings, files, software_versions()], sort_keys=True).encode())
    work = scratch.absolute() / digest.hexdigest()[:16]
    if not work.exists() and work.parent.exists():
        warn("An unfinished run in the output had other inputs or settings, so this one started afresh.")
        shutil.rmtree(work.parent)
    work.mkdir(parents=True, exist_ok=True)
    return work


def kept_plan(work: Path, stream: Stream, capacity: int, buffer: float | None) -> Plan:
    """The plan is kept, since the free memory that it came from will differ when the run is resumed."""
    if not (work / "plan").exists():
        plan = plan_tiles(on_host(stream.sample.xyz[:, :2]), stream.count, capacity, buffer)
        with shelf.whole_folder(work / "plan") as new:
            shelf.put_notes(new, {**plan._asdict(), "cores": [list(core) for core in plan.cores]})
    notes = shelf.get_notes(work / "plan")
    plan = Plan([Box(*sides) for sides in notes["cores"]], notes["buffer"], notes["most_points"])
    if plan.most_points > _TOLERATED_EXCESS * capacity:
        warn(
            f"The cloud is so dense that a tile with its {plan.buffer:g} m buffer holds {plan.most_points:,} "
            f"points, where the budget allows {capacity:,}: raise tiling.memory_gb, or thin the cloud."
        )
    return plan
