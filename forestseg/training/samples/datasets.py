"""What the data loaders serve: random patches for networks, and whole trees in turn for the rest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch.utils.data import Dataset, Sampler

from forestseg.training.samples.patches import Batch, join, patch_bounds
from forestseg.training.samples.store import Stored
from forestseg.training.splits import Part

# Heads that are fitted in one pass are fed this many voxels at a time.
_STREAM_ROWS = 200_000


@dataclass(frozen=True)
class Source:
    """Stored voxels, the part of them that has the role in question, and their weight in training."""

    stored: Stored
    part: Part
    weight: float = 1.0

    def read(self, start: int = 0, stop: int | None = None) -> Batch:
        return self.stored.read(start, stop, self.part.low, self.part.high)


class Patches(Dataset[Batch]):
    """An endless run of batches of random patches. Batch i depends on the seed and on i alone."""

    def __init__(self, sources: Sequence[Source], patches: int, size: int, seed: int) -> None:
        self.sources, self.patches, self.seed = sources, patches, seed
        self.bounds = [patch_bounds(source.stored.voxels, size) for source in sources]
        weights = np.array([source.weight for source in sources])
        self.chances = weights / weights.sum()

    def __getitem__(self, index: int) -> Batch:
        random = np.random.default_rng([self.seed, index])
        patches = []
        for number in random.choice(len(self.sources), self.patches, p=self.chances):
            bounds = self.bounds[number]
            box = random.integers(len(bounds) - 1)
            patches.append(self.sources[number].read(bounds[box], bounds[box + 1]))
        batch = join(patches)
        # Features do not change when a tree is turned about the vertical, but the positions in the graph do.
        angle = torch.from_numpy(random.uniform(0, 2 * np.pi, self.patches)).float()[batch.batch]
        x, y, z = batch.xyz.T
        turned = [x * angle.cos() - y * angle.sin(), x * angle.sin() + y * angle.cos(), z]
        return replace(batch, xyz=torch.stack(turned, 1))


class Steps(Sampler[int]):
    """Gives each epoch and each process batches of its own, the same ones after a resume."""

    def __init__(self, steps: int, rank: int, processes: int, epoch: int) -> None:
        self.steps, self.rank, self.processes, self.epoch = steps, rank, processes, epoch

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[int]:
        for step in range(self.steps):
            yield (self.epoch * self.steps + step) * self.processes + self.rank


class Stream(Dataset[tuple[Batch, float]]):
    """Every voxel once, in bounded pieces, each with the weight of one of its voxels."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.pieces = [(s, start) for s in sources for start in range(0, s.stored.voxels, _STREAM_ROWS)]

    def __len__(self) -> int:
        return len(self.pieces)

    def __getitem__(self, index: int) -> tuple[Batch, float]:
        source, start = self.pieces[index]
        return source.read(start, start + _STREAM_ROWS), source.weight / source.stored.voxels


class WholeTrees(Dataset[tuple[int, Batch | None]]):
    """Each tree with its number. Every process takes every step, but reads only its share of the trees."""

    def __init__(self, sources: Sequence[Source], rank: int = 0, processes: int = 1) -> None:
        self.sources, self.rank, self.processes = sources, rank, processes

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, index: int) -> tuple[int, Batch | None]:
        source = self.sources[index]
        return source.part.tree, source.read() if index % self.processes == self.rank else None
