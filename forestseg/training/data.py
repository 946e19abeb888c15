"""Lightning data modules over labelled trees."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, Sampler

from forestseg.errors import UserError
from forestseg.leafwood.component import require_counts
from forestseg.leafwood.features.feature_set import FeatureSet
from forestseg.training.augment import Augment
from forestseg.training.progress import progress_bar
from forestseg.training.samples.datasets import Patches, Source, Steps, Stream, WholeTrees
from forestseg.training.samples.files import find_clouds, read_options
from forestseg.training.samples.store import Store, default_folder
from forestseg.training.samples.trees import Labels, TreeFile, warn_inverted
from forestseg.training.schedule import Schedule
from forestseg.training.simulated import Simulated
from forestseg.training.splits import Part, Roles

_SUFFIXES = (".txt", ".xyz", ".asc", ".csv", ".las", ".laz", ".ply", ".pcd", ".npy")


@dataclass(frozen=True)
class Plan:
    """How the trees are served. A `schedule` of None streams every voxel once."""

    features: FeatureSet
    augment: Augment
    simulated: Simulated
    schedule: Schedule | None
    seed: int
    device: torch.device


class TreeData(LightningDataModule):
    """Serves trees from the feature cache. A subclass says which trees there are.

    Args:
        cache: folder of the feature cache; None is `forestseg/features` in the user's cache folder.
        workers: processes that load batches.
    """

    def __init__(self, cache: str | None = None, workers: int = 0) -> None:
        super().__init__()
        require_counts("data", 0, workers=workers)
        self.cache = default_folder() if cache is None else Path(cache).expanduser()
        self.workers = workers
        self.training: list[Source] = []
        self.validation: list[Source] = []
        self.testing: list[Source] = []
        self._trees: list[TreeFile] = []

    def find_trees(self) -> list[TreeFile]:
        """The trees, at least one, in a fixed order."""
        raise NotImplementedError

    @property
    def trees(self) -> list[TreeFile]:
        self._trees = self._trees or self.find_trees()
        return self._trees

    def assign(self, roles: Roles, plan: Plan) -> None:
        """Fill the cache for these roles, and serve them from now on."""
        twins = Counter(tree.content for tree in self.trees)
        if names := [tree.name for tree in self.trees if twins[tree.content] > 1]:
            raise UserError(
                f"Some trees are copies of one another ({', '.join(names[:6])}), so a model could be "
                "tested on what it was trained on: remove the copies."
            )
        self.schedule, self.seed = plan.schedule, plan.seed
        store = Store(self.cache, plan.features, plan.device)
        groups = (roles.train, roles.validation, roles.test)
        numbers = sorted({part.tree for parts in groups for part in parts})
        with progress_bar() as bar:
            stored = {n: store.original(self.trees[n]) for n in bar.track(numbers, description="features")}
        train, self.validation, self.testing = (
            [Source(stored[part.tree], part) for part in parts] for parts in groups
        )
        used = [*train, *self.validation, *self.testing]
        warn_inverted(
            sorted({self.trees[source.part.tree].name for source in used if source.stored.inverted})
        )
        for kind in ("wood", "leaf"):
            if not any(getattr(source.stored, kind) for source in train):
                raise UserError(f"The training trees have no {kind} point: check data.wood_value.")
        self.training = self._with_copies(train, store, plan)

    def _with_copies(self, train: list[Source], store: Store, plan: Plan) -> list[Source]:
        """Add augmented and simulated trees. Every real tree weighs the same, however many points it has."""
        augment = plan.augment
        bare = [False] * augment.copies + [True] * augment.bare_copies
        if bare and any(source.part != Part(source.part.tree) for source in train):
            raise UserError(
                "Augmented copies would carry the test points of split.by=point into training: set "
                "augment.copies=0 and augment.bare_copies=0."
            )
        real = list(train)
        with progress_bar() as bar:
            for source in bar.track(train, description="augmented copies"):
                copies = store.copies(self.trees[source.part.tree], augment, bare)
                real += [replace(source, stored=copy) for copy in copies]
        simulated = [
            Source(store.copies(tree, augment, [False])[0], Part(-1)) for tree in plan.simulated.grow()
        ]
        share = plan.simulated.share if simulated else 0.0
        return _weighted(real, 1 - share, augment.bare_share) + _weighted(
            simulated, share, augment.bare_share
        )

    def train_dataloader(self) -> DataLoader[Any]:
        if self.schedule is None:
            return self._loader(Stream(self.training))
        assert self.trainer is not None
        patches = Patches(self.training, self.schedule.patches, self.schedule.patch_size, self.seed)
        rank, processes = self.trainer.global_rank, self.trainer.world_size
        return self._loader(patches, Steps(self.schedule.steps, rank, processes, self.trainer.current_epoch))

    def val_dataloader(self) -> DataLoader[Any]:
        assert self.trainer is not None
        return self._loader(WholeTrees(self.validation, self.trainer.global_rank, self.trainer.world_size))

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader(WholeTrees(self.testing))

    def _loader(self, dataset: Dataset[Any], sampler: Sampler[int] | None = None) -> DataLoader[Any]:
        return DataLoader(dataset, batch_size=None, sampler=sampler, num_workers=self.workers)


class FilesData(TreeData):
    """A user's own labelled files, one tree each.

    Args:
        root: a file, or a folder that is searched with its sub-folders.
        pattern: the files to take from the folder, such as `*.laz`; None is every point-cloud file.
        label_field, wood_value, leaf_value: see `Labels`.
        read: options of `forestseg.read`.
    """

    def __init__(
        self,
        root: str,
        pattern: str | None = None,
        label_field: str | None = None,
        wood_value: float | Sequence[float] = 1,
        leaf_value: float | Sequence[float] | None = None,
        read: Mapping[str, Any] | None = None,
        cache: str | None = None,
        workers: int = 0,
    ) -> None:
        super().__init__(cache, workers)
        self.root, self.pattern = Path(root).expanduser(), pattern
        self.labels = Labels(
            label_field, _values(wood_value), None if leaf_value is None else _values(leaf_value)
        )
        self.read = read_options(read)

    def find_trees(self) -> list[TreeFile]:
        found = find_clouds(self.root, self.pattern, _SUFFIXES)
        return [TreeFile(name, path, self.labels, self.read) for name, path in found]


def _values(value: float | Sequence[float]) -> tuple[float, ...]:
    return tuple(map(float, value if isinstance(value, Sequence) else [value]))


def _weighted(sources: list[Source], total: float, bare_share: float) -> list[Source]:
    """Spread a weight evenly, except that the sources without leaves together get `bare_share` of it."""
    bare = sum(source.stored.leaf == 0 for source in sources)
    if bare in (0, len(sources)):
        return [replace(source, weight=total / len(sources)) for source in sources]
    weights = {True: bare_share / bare, False: (1 - bare_share) / (len(sources) - bare)}
    return [replace(source, weight=total * weights[source.stored.leaf == 0]) for source in sources]
