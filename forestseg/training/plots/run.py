"""From a composed config to a trained or evaluated network of a task on plots."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning import seed_everything
from omegaconf import DictConfig
from torch import Tensor, nn

from forestseg.config.build import build, require_choice
from forestseg.errors import UserError, warn
from forestseg.io.weights import WEIGHTS
from forestseg.leafwood.component import require_counts
from forestseg.stages import Stages
from forestseg.training.fit import alone, descend, make_trainer
from forestseg.training.folder import plain
from forestseg.training.plots.examples import ExampleStore, Stored
from forestseg.training.plots.learning import Draws, ExampleData, PlotLearning
from forestseg.training.plots.report import PlotReport
from forestseg.training.plots.sources import LabelledPlot, PlotData, PlotFile, SimulatedPlots
from forestseg.training.plots.task import Task
from forestseg.training.report import SCORES, read_scores
from forestseg.training.samples.store import default_folder
from forestseg.training.splits import Roles, Split

_BEFORE = ("noise", "ground", "height")


class PlotRun:
    """Builds every part at once, so that a bad setting is refused before any heavy work."""

    def __init__(self, config: DictConfig, checkpoint: str | None) -> None:
        self.task: Task = build(config.network, "network")
        self.data: PlotData = build(config.data, "data")
        if not isinstance(self.data, PlotData):
            raise UserError(
                f"task={config.task} learns from whole plots: leave out data=, and set data.root."
            )
        self.simulated: SimulatedPlots = build(config.simulated, "simulated")
        self.split: Split = build(config.split, "split")
        if self.split.by != "tree":
            raise UserError(f"task={config.task} holds out whole plots: leave out split.by.")
        self.schedule, self.settings = build(config.schedule, "schedule"), plain(config.trainer)
        self.checkpoint, self.seed = checkpoint and str(checkpoint), config.get("seed", 0)
        require_counts("train", 0, seed=self.seed)
        require_counts("trainer", max_epochs=self.settings.get("max_epochs"))
        make_trainer(self.settings, None)
        self.task.network(self.checkpoint)
        self.plots = self.data.plots()

        methods: dict[str, Any] = {group: build(config[group], group) for group in _BEFORE}
        methods |= dict.fromkeys(("segmentation", "dbh"))  # never reached
        self.store = ExampleStore(
            default_folder() if self.data.cache is None else Path(self.data.cache).expanduser(),
            self.task,
            Stages(**methods),
            [plain(config[group]) for group in _BEFORE],
            self.data.tile,
            make_trainer(alone(self.settings), None).strategy.root_device,
            self.data.workers,
        )

    def rounds(self) -> dict[int | None, Roles]:
        """The roles of the user's plots in each fold."""
        if self.plots:
            return self.split.rounds(len(self.plots), "plots")
        if self.split.folds is not None:
            raise UserError(
                "Simulated plots need no cross-validation: set data.root, or leave out the folds."
            )
        return {None: Roles([], [], [])}

    def assign(self, roles: Roles) -> None:
        """Make the examples for these roles."""
        own, validation, test = self._plots_in(roles)
        groups = [self._examples(own, self.data.copies), self._examples(self.simulated.training(not own))]
        if not any(groups):
            raise UserError("There is nothing to train on: set data.root, or raise simulated.plots.")
        shares = [1 - self.simulated.share, self.simulated.share] if all(groups) else [1.0, 1.0]
        chances = [share / len(group) for group, share in zip(groups, shares, strict=True) for _ in group]
        self.draws = Draws([*groups[0], *groups[1]], chances, self.task, self.seed)
        self.validation, self.test = self._examples(validation), self._examples(test)

    def train(self, roles: Roles, folder: Path) -> PlotReport:
        """Fit, save and score on the examples last assigned."""
        seed_everything(self.seed, workers=True, verbose=False)
        network = self.task.network(self.checkpoint).train()
        data = ExampleData(self.validation, self.data.workers, self.draws, self.schedule.steps)
        module = PlotLearning(self.task, network, self.schedule)
        descend(module, data, self.schedule, self.settings, folder, bool(self.validation))
        self.task.save(network.cpu(), folder / WEIGHTS)
        seen = sorted({*self._seen_before(), *_contents(self._plots_in(roles)[0])})
        validation, test = self._score(network, self.validation), self._score(network, self.test)
        report = PlotReport(validation, test, seen, task=self.task)
        report.save(folder)
        return report

    def report(self, folder: Path | None = None) -> PlotReport:
        """The report saved in a folder, or an empty one."""
        return PlotReport(task=self.task) if folder is None else PlotReport.saved(folder, self.task)

    def evaluate(self, subset: str) -> PlotReport:
        """Score the checkpoint on the user's plots or, without any, on simulated ones that no run saw."""
        require_choice("subset", subset, ["all", "test"])
        plots = self.plots or self.simulated.test()
        if subset == "test":
            rounds = list(self.rounds().values())
            plots = self._plots_in(rounds[0])[2] if len(rounds) == 1 else []
        if not plots:
            raise UserError("There is no one set of test plots: check split, subset and simulated.held_out.")
        if count := len(set(self._seen_before()).intersection(_contents(plots))):
            warn(
                f"The model was trained on {count} of these {len(plots)} plots, so their scores flatter it: "
                "evaluate on other plots, or with subset=test on those its split held out."
            )
        scores = self._score(self.task.network(self.checkpoint), self._examples(plots))
        return PlotReport(test=scores, task=self.task)

    def _plots_in(self, roles: Roles) -> list[list[LabelledPlot]]:
        if self.plots:
            return [[self.plots[part.tree] for part in parts] for parts in vars(roles).values()]
        validation = self.simulated.validation() if self.split.validation else []
        return [[], validation, self.simulated.test() if self.split.test else []]

    def _examples(self, plots: Sequence[LabelledPlot], copies: int = 0) -> list[Stored]:
        examples = self.store.examples(plots, copies)
        useful, needs = {example.plot for example in examples}, self.task.needs
        if plots and not examples:
            raise UserError(f"No square of {plots[0].name} holds {needs}: check the labels and data.tile.")
        if empty := [plot.name for plot in plots if isinstance(plot, PlotFile) and plot.name not in useful]:
            warn(f"Left out {', '.join(empty)}, where no square holds {needs}.")
        return examples

    def _score(self, network: nn.Module, examples: Sequence[Stored]) -> list[tuple[str, Tensor]]:
        """The tally of each plot."""
        module, plots = PlotLearning(self.task, network, self.schedule), dict[str, Any]()
        if examples:
            trainer = make_trainer(alone(self.settings) | {"limit_val_batches": None}, None)
            trainer.validate(module, datamodule=ExampleData(examples, self.data.workers), verbose=False)
        for number, tally in module.tallies.items():
            plots[examples[number].plot] = plots.get(examples[number].plot, 0) + tally
        return list(plots.items())

    def _seen_before(self) -> list[str]:
        """The user's plots that the checkpoint was trained on, if its run's folder tells."""
        if self.checkpoint in (None, self.task.shipped):
            return []
        path = Path(str(self.checkpoint)).expanduser()
        folder = path.parent if path.name == WEIGHTS else path
        return read_scores(folder).get("trained_on", []) if (folder / SCORES).is_file() else []


def _contents(plots: Sequence[LabelledPlot]) -> list[str]:
    return [plot.content for plot in plots if isinstance(plot, PlotFile)]
