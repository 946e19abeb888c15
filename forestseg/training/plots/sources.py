"""Where labelled plots come from: the simulator, and the user's files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor

from forestseg import io
from forestseg.cloud import PointCloud
from forestseg.config.build import require_choice
from forestseg.config.words import suggest
from forestseg.errors import UserError, require_positive
from forestseg.io.field_names import find_field
from forestseg.leafwood.component import require_counts
from forestseg.noise import FlaggedPoints
from forestseg.scene import CROWN, GROUND, STEM
from forestseg.segmentation.given import tree_ids
from forestseg.simulate import simulate_untidy
from forestseg.simulate.untidy.scenes import SCENES
from forestseg.simulate.untidy.sensors import SENSORS
from forestseg.training.plots.task import KINDS
from forestseg.training.samples.files import content_of, find_clouds, read_options

# Plots that are scored have seeds from these up, so that no run has trained on them.
_VALIDATION_SEEDS, _TEST_SEEDS = 1 << 40, 2 << 40
_PLOTS_ALONE = 200
_DRAWN: Sequence[str | None] = [None]


class LabelledPlot(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def key(self) -> str:
        """All that decides what `load` gives."""

    def load(self, needs: str) -> PointCloud:
        """The points with the fields that `Task` describes, of which it `needs` one."""


@dataclass(frozen=True)
class SimulatedPlot:
    seed: int
    scene: str | None
    sensor: str | None
    size: float | None
    points: int

    @property
    def name(self) -> str:
        return f"simulated_{self.seed}"

    @property
    def key(self) -> str:
        return repr(self)

    def load(self, needs: str) -> PointCloud:
        cloud = simulate_untidy(**vars(self)).cloud
        kind, ground = cloud.fields["ref_kind"], cloud.fields["ref_ground"]
        return _labelled(cloud, torch.where(kind > 0, 1 << kind, ground), cloud.fields["ref_tree"])


@dataclass(frozen=True)
class SimulatedPlots:
    """Untidy plots, with the seeds from `seed` up.

    Attributes:
        plots: to train on; None is 200, or none beside the user's own.
        held_out: to validate on, and as many to test on, where the user has no plots.
        share: of the steps that they get beside the user's own plots.
        scenes, sensors: taken in turn; None draws one.
        size, points: as for `simulate_untidy`.
    """

    plots: int | None = None
    held_out: int = 12
    share: float = 0.3
    scenes: Sequence[str] | None = None
    sensors: Sequence[str] | None = None
    size: float | None = None
    points: int = 200_000
    seed: int = 0

    def __post_init__(self) -> None:
        require_counts("simulated", 0, plots=self.plots or 0, held_out=self.held_out, seed=self.seed)
        if not 0 < self.share < 1:
            raise UserError(f"simulated.share must be above 0 and below 1, but is {self.share}.")
        for key, names, known in (("scenes", self.scenes, SCENES), ("sensors", self.sensors, SENSORS)):
            for name in names or ():
                require_choice(f"simulated.{key}", name, known)

    def training(self, alone: bool) -> list[LabelledPlot]:
        return self._from(self.seed, _PLOTS_ALONE * alone if self.plots is None else self.plots)

    def validation(self) -> list[LabelledPlot]:
        return self._from(_VALIDATION_SEEDS, self.held_out)

    def test(self) -> list[LabelledPlot]:
        return self._from(_TEST_SEEDS, self.held_out)

    def _from(self, first: int, count: int) -> list[LabelledPlot]:
        pairs = [(scene, sensor) for sensor in self.sensors or _DRAWN for scene in self.scenes or _DRAWN]
        return [
            SimulatedPlot(first + n, *pairs[n % len(pairs)], self.size, self.points) for n in range(count)
        ]


@dataclass(frozen=True)
class PlotData:
    """The user's labelled plots, one a file, and how any plot is made into examples.

    Attributes:
        root, pattern, read: as for `FilesData`; without a root there are no files.
        class_field, tree_field: None if the files have none.
        codes: the values of `class_field` for each kind. A value under several kinds may be any of them,
            and one under none is unlabelled.
        no_tree: a value of `tree_field` that means no tree, as do 0, less, and no data.
        tile: a plot is cut into squares of about this edge, and a step learns from one of them.
        copies: of each of the user's training plots, turned, thinned and blurred.
        cache: folder of the examples; None is `forestseg/features` in the user's cache folder.
        workers: processes that make examples, and that load them.
    """

    root: str | None = None
    pattern: str | None = None
    class_field: str | None = "classification"
    tree_field: str | None = "treeID"
    codes: Mapping[str, Any] = field(default_factory=dict)
    no_tree: float | None = None
    tile: float = 20.0
    copies: int = 0
    cache: str | None = None
    workers: int = 0
    read: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        require_counts("data", 0, copies=self.copies, workers=self.workers)
        require_positive("data", tile=self.tile)
        if not isinstance(self.codes, Mapping):
            raise UserError("data.codes takes a list for each kind, such as 'data.codes.stem=[4]'.")
        for kind, codes in self.codes.items():
            require_choice("A kind in data.codes", kind, KINDS)
            if not isinstance(codes, list) or any(type(code) not in (int, float) for code in codes):
                raise UserError(f"data.codes.{kind} must be a list of numbers, as [4,5], but is {codes!r}.")

    def plots(self) -> list[LabelledPlot]:
        if self.root is None:
            return []
        found = find_clouds(Path(self.root).expanduser(), self.pattern, (".las", ".laz", ".ply", ".pcd"))
        plots = [PlotFile(name, path, self) for name, path in found]
        first: dict[str, PlotFile] = {}
        for plot in plots:
            if (twin := first.setdefault(plot.content, plot)) is not plot:
                raise UserError(
                    f"{plot.path} is a copy of {twin.path}, so a model could be tested on what it was "
                    "trained on: remove one."
                )
        return list(plots)


@dataclass(frozen=True)
class PlotFile:
    name: str
    path: Path
    data: PlotData

    @cached_property
    def content(self) -> str:
        with self.path.open("rb") as stream:
            return content_of(stream)

    @property
    def key(self) -> str:
        data = self.data
        return f"{self.content} {data.class_field} {data.tree_field} {data.codes} {data.no_tree} {data.read}"

    def load(self, needs: str) -> PointCloud:
        data, cloud = self.data, io.read(self.path, **read_options(self.data.read))
        bits = torch.zeros(len(cloud), dtype=torch.uint8)
        tree = torch.zeros(len(cloud), dtype=torch.int64)
        # Crowns can do without classes, which only tell where the stems are.
        if needs == "true_kinds" or (data.class_field and find_field(cloud.fields, data.class_field)):
            classes = self._field(cloud, "class_field").double()
            for kind, codes in data.codes.items():
                bits |= torch.isin(classes, classes.new_tensor(codes)).to(torch.uint8) << KINDS.index(kind)
            if needs == "true_kinds" and not bool((bits > 1).any()):
                values = ", ".join(f"{value:g}" for value in classes.nan_to_num().unique()[:10].tolist())
                raise UserError(
                    f"{self.path} has the classes {values}, of which data.codes names none above the ground: "
                    "set data.class_field, or map them, as in 'data.codes.stem=[4]'."
                )
        if needs == "true_tree":
            tree = tree_ids(self._field(cloud, "tree_field"), str(data.tree_field), data.no_tree)
            tree = tree * ((bits == 0) | (bits & (1 << STEM | 1 << CROWN) > 0))
        # A class that LAS keeps for noise is none where the user gives it a meaning.
        return _labelled(cloud, bits, tree).select(~FlaggedPoints()(cloud) | (bits > 0))

    def _field(self, cloud: PointCloud, key: str) -> Tensor:
        name = str(getattr(self.data, key))
        if (found := find_field(cloud.fields, name)) is None:
            raise UserError(
                f"{self.path} has no field {name!r} for data.{key}: {suggest(name, cloud.fields)}"
            )
        return cloud.fields[found]


def _labelled(cloud: PointCloud, bits: Tensor, tree: Tensor) -> PointCloud:
    """The points with their labels alone. `classification` marks the ground, for `ground=given`."""
    classes = (bits == 1).to(torch.uint8) * GROUND
    return cloud.with_points(cloud.xyz, {"true_kinds": bits, "true_tree": tree, "classification": classes})
