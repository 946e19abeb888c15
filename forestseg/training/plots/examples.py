"""Make plots into examples, once, and keep them on disk."""

import inspect
import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.errors import collect_warnings
from forestseg.io.atomic import atomic_path
from forestseg.ops.spatial.spacing import point_spacing
from forestseg.pipeline import FIND_GROUND
from forestseg.scene import Plot
from forestseg.stages import Stages, State
from forestseg.stages.stage import run_stages
from forestseg.training.plots.sources import LabelledPlot
from forestseg.training.plots.task import Example, Task
from forestseg.training.progress import progress_bar
from forestseg.training.samples.store import digest
from forestseg.versions import __version__

# Raise this when the simulator, a task's example or the layout changes, so that older files are not read.
_REVISION = 1
_FEWEST_POINTS = 300  # in a square that is worth a step
_LEAST_KEPT, _MOST_BLUR = 0.1, 0.02  # of a copy: the share of the points, and metres


class Stored(NamedTuple):
    """An example: the name of its plot, the plot's file in the cache, and its place in that."""

    plot: str
    path: Path
    number: int

    def read(self) -> Example:
        return map_tensors(_open(self.path)[self.number], _widened)


@dataclass(frozen=True)
class ExampleStore:
    """Finds noise and ground as a run does, so that a network meets their mistakes in training too.

    Attributes:
        methods: of `noise`, `ground` and `height`.
        settings: theirs, which the cached examples depend on.
    """

    folder: Path
    task: Task
    methods: Stages
    settings: Any
    tile: float
    device: torch.device
    workers: int = 0

    def examples(self, plots: Sequence[LabelledPlot], copies: int = 0) -> list[Stored]:
        """Those of the plots and of so many altered copies of each."""
        describer = type(self.task).describer
        recipe = digest(__version__, _REVISION, inspect.getsource(inspect.getmodule(describer) or describer))
        recipe = digest(recipe, type(self.task).__name__, self.settings, self.tile)
        jobs = [
            (plot, copy, self.folder / f"{digest(recipe, plot.key, copy)}.pt")
            for plot in plots
            for copy in range(copies + 1)
        ]
        missing = [job for job in jobs if _count(job[2]) is None]
        with ExitStack() as stack:
            each: Callable[..., Iterator[None]] = map
            if self.workers and len(missing) > 1:
                pool = ProcessPoolExecutor(self.workers, get_context("spawn"), torch.set_num_threads, (1,))
                stack.callback(pool.shutdown, cancel_futures=True)
                each = pool.map
            made = each(self._write, missing)
            list(stack.enter_context(progress_bar()).track(made, len(missing), description="examples"))
        return [Stored(plot.name, path, n) for plot, _, path in jobs for n in range(_count(path) or 0)]

    def _write(self, job: tuple[LabelledPlot, int, Path]) -> None:
        plot, copy, path = job
        cloud = plot.load(self.task.labels)
        if copy:
            cloud = _altered(cloud, int(digest(plot.key, copy)[:15], 16))
        examples = []
        if len(cloud) >= _FEWEST_POINTS:
            cloud = cloud.to(self.device)
            state = State(cloud, self.methods, point_spacing(cloud.xyz), len(cloud))
            with collect_warnings():  # Advice on a run's settings has no place here.
                run_stages(state, FIND_GROUND)
            examples = [self.task.example(square) for square in _squares(state.plot, self.tile)]
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            torch.save([map_tensors(example, _narrowed) for example in examples if example is not None], file)


def map_tensors(node: Any, change: Callable[[str, Tensor], Tensor], name: str = "") -> Any:
    """Nested dicts and lists, with `change(name, tensor)` in place of each tensor."""
    if isinstance(node, dict):
        return {key: map_tensors(value, change, key) for key, value in node.items()}
    if isinstance(node, list):
        return [map_tensors(value, change, name) for value in node]
    return change(name, node) if isinstance(node, Tensor) else node


def _narrowed(_: str, values: Tensor) -> Tensor:
    """Half the bytes, where the values fit."""
    if values.dtype == torch.float32 and bool((values.abs() < torch.finfo(torch.float16).max).all()):
        return values.half().cpu()
    return (values.int() if values.dtype == torch.int64 else values.clone()).cpu()


def _widened(_: str, values: Tensor) -> Tensor:
    return values.to({torch.float16: torch.float32, torch.int32: torch.int64}.get(values.dtype, values.dtype))


def _open(path: Path) -> list[Example]:
    return torch.load(path, weights_only=True, mmap=True)


def _count(path: Path) -> int | None:
    """How many examples a file holds; None if it is missing or damaged."""
    try:
        return len(_open(path))
    except (OSError, RuntimeError, ValueError, pickle.UnpicklingError):
        return None


def _squares(plot: Plot, tile: float) -> Iterator[Plot]:
    xy = plot.cloud.xyz[:, :2] - plot.cloud.xyz[:, :2].amin(0)
    extent = xy.amax(0) + 1e-3
    across = (extent / tile).round().clamp(min=1)
    column, row = (xy / extent * across).floor().minimum(across - 1).long().unbind(1)
    square, order = (column * int(across[1]) + row).sort(stable=True)
    for rows in order.split(square.unique_consecutive(return_counts=True)[1].tolist()):
        if len(rows) >= _FEWEST_POINTS:
            ground = replace(plot.ground, mask=plot.ground.mask[rows])
            yield replace(plot, cloud=plot.cloud.select(rows), ground=ground, height=plot.height[rows])


def _altered(cloud: PointCloud, seed: int) -> PointCloud:
    random = torch.Generator().manual_seed(seed)
    turn, thinning, blur = torch.rand(3, generator=random).tolist()
    cloud = cloud.select(torch.rand(len(cloud), generator=random) < _LEAST_KEPT**thinning)
    cos, sin = math.cos(2 * math.pi * turn), math.sin(2 * math.pi * turn)
    xyz = cloud.xyz @ torch.tensor([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    return replace(cloud, xyz=xyz + _MOST_BLUR * blur**2 * torch.randn(xyz.shape, generator=random))
