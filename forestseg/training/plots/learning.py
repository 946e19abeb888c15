"""The Lightning module and data module that serve every task on plots."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule, LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from forestseg.training.modules import adamw, from_all_processes, require_finite
from forestseg.training.plots.examples import Stored, map_tensors
from forestseg.training.plots.task import Example, Task
from forestseg.training.samples.datasets import Steps
from forestseg.training.schedule import Schedule


class PlotLearning(LightningModule):
    """Trains a task's network, and keeps the tally of each example of the last validation."""

    def __init__(self, task: Task, network: nn.Module, schedule: Schedule) -> None:
        super().__init__()
        self.task, self.network, self.schedule = task, network, schedule
        self.tallies: dict[int, Tensor] = {}

    def training_step(self, example: Example, _: int) -> Tensor:
        loss = self.task.loss(self.network, example)
        self.log("train_loss", loss, batch_size=1, prog_bar=True)
        return loss

    def on_train_epoch_end(self) -> None:
        require_finite(self)

    def configure_optimizers(self) -> Any:
        return adamw(self, self.schedule)

    def on_validation_epoch_start(self) -> None:
        self.tallies = {}

    def validation_step(self, item: tuple[int, Example], _: int) -> None:
        self.tallies[item[0]] = self.task.tally(self.network, item[1]).cpu().double()

    def on_validation_epoch_end(self) -> None:
        self.tallies = from_all_processes(self, self.tallies)
        for name, value in self.task.scores(torch.stack([*self.tallies.values()]).sum(0)).items():
            self.log(f"val_{name}", float(value), prog_bar=name == "miou", sync_dist=True)


@dataclass(frozen=True)
class Draws(Dataset[Example]):
    """An endless run of jittered examples, drawn by their chances. Draw i depends on the seed and i alone."""

    examples: Sequence[Stored]
    chances: Sequence[float]
    task: Task
    seed: int

    def __getitem__(self, index: int) -> Example:
        random = np.random.default_rng([self.seed, index])
        example = self.examples[random.choice(len(self.examples), p=self.chances)].read()
        generator = torch.Generator().manual_seed(int(random.integers(1 << 62)))

        def jitter(name: str, values: Tensor) -> Tensor:
            if name != "features":
                return values
            bias = self.task.bias * torch.randn(values.shape[-1], generator=generator)
            return values + bias + self.task.noise * torch.randn(values.shape, generator=generator)

        return map_tensors(example, jitter)


@dataclass(frozen=True)
class _InTurn(Dataset[tuple[int, Example]]):
    examples: Sequence[Stored]

    def __getitem__(self, index: int) -> tuple[int, Example]:
        index %= len(self.examples)
        return index, self.examples[index].read()


class ExampleData(LightningDataModule):
    """Serves `steps` draws an epoch to each process, and the examples to be scored in turn."""

    def __init__(
        self, validation: Sequence[Stored], workers: int, draws: Draws | None = None, steps: int = 0
    ) -> None:
        super().__init__()
        self.validation, self.workers, self.draws, self.steps = validation, workers, draws, steps

    def train_dataloader(self) -> DataLoader[Any]:
        assert self.trainer is not None and self.draws is not None
        rank, processes = self.trainer.global_rank, self.trainer.world_size
        steps = Steps(self.steps, rank, processes, self.trainer.current_epoch)
        return DataLoader(self.draws, batch_size=None, sampler=steps, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[Any]:
        assert self.trainer is not None
        # Every process must take as many turns as the others, so the last ones begin again.
        rank, processes = self.trainer.global_rank, self.trainer.world_size
        turns = range(rank, len(self.validation) + rank, processes)
        return DataLoader(_InTurn(self.validation), batch_size=None, sampler=turns, num_workers=self.workers)
