"""A run in tiles, from the input files to the result's folder.

Only the first pass needs a buffer. It finds the ground and labels the points of each core. The pieces of a
tree are then joined, the second pass measures whole trees, and the third models the stand core by core.
"""

import hashlib
import json
import math
import os
import re
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from forestseg import folder as folders
from forestseg.config.compose import flatten
from forestseg.config.words import is_path_key
from forestseg.errors import warn
from forestseg.io.csv_writer import on_host
from forestseg.io.stream import Stream
from forestseg.measure.canopy import stand_figures
from forestseg.pipeline import OTHER_PRESETS, Analysis
from forestseg.result import Result, make_result, write_products
from forestseg.runner import Journal, Runner
from forestseg.scene import Table
from forestseg.tiling import budget, export, merge, passes, shelf
from forestseg.tiling.passes import Notes, Task
from forestseg.tiling.plan import Box, Plan, plan_tiles
from forestseg.tiling.spool import fill_store
from forestseg.versions import software_versions
from forestseg.workers import Workers, open_workers

# A tile's load is estimated from a sample, so a small excess means nothing.
_TOLERATED_EXCESS = 1.1


def run_in_tiles(inputs: list[Path], runner: Runner, output: Path, journal: Journal) -> Result:
    """Run the plot in tiles that fit the memory budget, keeping those that an earlier run finished."""
    with open_workers(runner) as workers:
        with journal.step("copy to disk"):
            work = _work_folder(output, inputs, runner)
            stream = Stream(inputs, work, **runner.config["read"])
            store = fill_store(stream, work)
            room = budget.capacity(runner, budget.sparsity(store.positions()))
            plan = _plan(work, stream, room, runner.tiling.buffer)

        cores = [Task(passes.segment, work, tile, core, plan.buffer) for tile, core in enumerate(plan.cores)]
        with journal.step("segment tiles"):
            notes = _finish(cores, workers, journal)
        with journal.step("join trees"):
            ground_found = any(note["ground_found"] for note in notes)
            rasters = merge.merge_surfaces(store, cores, notes)
            groups = merge.merge_pieces(store, cores, notes)
        with journal.step("measure trees"):
            tasks = [
                replace(core, work=passes.measure, ids=ids, box=box)
                for core, (ids, box) in zip(cores, groups, strict=True)
            ]
            tables = merge.merge_measurements(store, tasks, _finish(tasks, workers, journal))
        trees = tables["trees"]
        _check_trees(trees, plan)
        figures, voxel_columns = stand_figures(trees, rasters["canopy"]), []
        if runner.stages.leafwood is not None and runner.stages.stand is not None:
            with journal.step("stand"):
                tasks = [replace(core, work=passes.model_stand) for core in cores]
                notes = _finish(tasks, workers, journal)
                stand = merge.merge_stands(tasks, notes, len(trees["tree_id"]))
            trees["leaf_area_m2"], voxel_columns = stand.leaf_area, notes[0]["voxel_columns"]
            tables, rasters, figures = tables | stand.tables, rasters | stand.rasters, figures | stand.figures

    with folders.staged(output) as new:
        with journal.step("write"):
            export.write_points(stream, store, new / "points.laz")
            if voxel_columns:
                export.write_voxels(stream, tasks, voxel_columns, new / "voxels.laz")
            cloud, points = export.thinned(store)
        analysis = Analysis({}, tables, rasters, figures, ground_found, store.spacing)
        result = make_result(cloud, analysis, runner.config, journal)
        whole = {"inputs": [path.name for path in inputs], "points": len(store), "tiles": len(cores)}
        result = write_products(replace(result, points=points, summary=result.summary | whole), new, journal)
    return result


def _work_folder(output: Path, inputs: list[Path], runner: Runner) -> Path:
    """A folder named for all that its content depends on. The work of any other run is cleared away."""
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
    work = output.absolute() / folders.WORK_FOLDER / digest.hexdigest()[:16]
    if not work.exists() and work.parent.exists():
        warn("An unfinished run in the output had other inputs or settings, so this one started afresh.")
        shutil.rmtree(work.parent)
    work.mkdir(parents=True, exist_ok=True)
    return work


def _plan(work: Path, stream: Stream, capacity: int, buffer: float | None) -> Plan:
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


def _finish(tasks: Sequence[Task], workers: Workers, journal: Journal) -> list[Notes]:
    """Do the tasks that are not done yet, and give the notes of all."""
    workers.map(passes.perform, [task for task in tasks if not task.folder.exists()], journal.show)
    notes = [shelf.get_notes(task.folder) for task in tasks]
    alike: dict[str, list[str]] = {}
    for message in (message for note in notes for message in note["warnings"]):
        alike.setdefault(re.sub(r"[\d.,]+", "", message), []).append(message)
    for messages in alike.values():
        warn(f"In {len(messages)} of {len(tasks)} tiles: {messages[0]}")
    return notes


def _check_trees(trees: Table, plan: Plan) -> None:
    if not len(trees["tree_id"]):
        warn(f"No trees were found in any tile. {OTHER_PRESETS}")
    radius = trees["crown_diameter_m"].nan_to_num(0.0) / 2
    if len(plan.cores) > 1 and (wide := int((radius > plan.buffer).sum())):
        warn(
            f"{wide} crown(s) have a radius above the tiles' {plan.buffer:g} m buffer, so their rims may "
            f"have gone to neighbours: set tiling.buffer={math.ceil(float(radius.max())) + 1}."
        )
