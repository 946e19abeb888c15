"""From a composed config to trained or evaluated networks and classifiers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lightning import seed_everything
from lightning.pytorch.utilities import rank_zero_only
from omegaconf import DictConfig
from torch import Tensor
from torch.utils.data import DataLoader

from forestseg.config.build import build
from forestseg.config.saved import write_config
from forestseg.errors import UserError, warn
from forestseg.leafwood.checkpoint import FILE_NAME, load_classifier, locate, read_record, save_classifier
from forestseg.leafwood.classifier import Classifier
from forestseg.leafwood.component import require_counts
from forestseg.leafwood.heads.base import Network
from forestseg.training.data import Plan, TreeData
from forestseg.training.fit import alone, fit, make_trainer, quiet_lightning, standardise_on
from forestseg.training.folder import CONFIG, LEAFWOOD, begin, finish, plain, task_of
from forestseg.training.modules import Evaluation, Learning
from forestseg.training.plots.run import PlotRun
from forestseg.training.report import SCORES, Report
from forestseg.training.samples.trees import warn_inverted
from forestseg.training.schedule import Schedule
from forestseg.training.splits import Roles, Split
from forestseg.versions import __version__


def train(config: DictConfig, folder: Path, resume: bool = False) -> Report:
    """Train as `configs/train.yaml` says, on each fold in turn, and write the models and scores to `folder`.

    Earlier results in the folder are continued with `resume`, and replaced without.
    """
    with quiet_lightning():
        run = _Run.from_config(config) if task_of(config) == LEAFWOOD else PlotRun(config, config.init)
        rounds, report = run.rounds(), run.report()
        for number, (fold, roles) in enumerate(rounds.items()):
            place = folder if len(rounds) == 1 else folder / f"fold_{fold}"
            if resume and len(rounds) > 1 and (place / SCORES).exists():
                scores = run.report(place)
            else:
                run.assign(roles)
                # Only now are settings and data known to be sound. Under torchrun, every process comes here.
                if number == 0 and rank_zero_only.rank == 0:  # type: ignore[attr-defined]
                    begin(folder, config, resume)
                scores = run.train(roles, place)
            report.validation += scores.validation
            report.test += scores.test
    if len(rounds) > 1:
        report.save(folder)
    finish(folder)
    return report


def evaluate(config: DictConfig, folder: Path | None = None) -> Report:
    """Score a model as `configs/evaluate_leafwood.yaml` or `evaluate_plots.yaml` says, into any `folder`."""
    if task_of(config) == LEAFWOOD:
        report = _evaluate_leafwood(config)
    else:
        with quiet_lightning():
            report = PlotRun(config, config.checkpoint).evaluate(config.subset)
    if folder is not None:
        write_config(plain(config), folder / CONFIG)
        report.save(folder)
    return report


def _evaluate_leafwood(config: DictConfig) -> Report:
    with quiet_lightning():
        stage, data = build(config.leafwood, "leafwood"), _tree_data(config)
        if stage is None:
            raise UserError("leafwood=none labels nothing, so there is nothing to score: choose a model.")
        trees = [data.trees[number] for number in _subset(config, len(data.trees))]
        if config.leafwood.get("checkpoint") is not None:
            seen = read_record(locate(config.leafwood.checkpoint))["notes"].get("trained_on", {})
            if count := sum(tree.content in seen.values() for tree in trees):
                warn(
                    f"The model was trained on {count} of these {len(trees)} trees, so their scores "
                    "flatter it: evaluate on other trees, or with subset=test on those its split held out."
                )
        module = Evaluation(stage, trees)
        loader: DataLoader[int] = DataLoader(range(len(trees)), batch_size=None)  # type: ignore[arg-type]
        make_trainer(alone(plain(config.trainer)), None).test(module, loader, verbose=False)
    warn_inverted(module.inverted)
    return Report(test=[(trees[number].name, matrix) for number, matrix in module.confusions.items()])


@dataclass(frozen=True)
class _Run:
    config: DictConfig
    data: TreeData
    plan: Plan
    schedule: Schedule
    settings: dict[str, Any]

    @classmethod
    def from_config(cls, config: DictConfig) -> "_Run":
        """Build every part, so that a bad setting is refused before any heavy work."""
        require_counts("train", 0, seed=config.seed)
        classifier, settings = _classifier(config), plain(config.trainer)
        schedule = build(config.schedule, "schedule")
        network = isinstance(classifier.head, Network)
        if network:
            require_counts("trainer", max_epochs=settings.get("max_epochs"))
            make_trainer(settings, None)
        device = make_trainer(alone(settings), None).strategy.root_device
        augment, simulated = build(config.augment, "augment"), build(config.simulated, "simulated")
        plan = Plan(
            classifier.features, augment, simulated, schedule if network else None, config.seed, device
        )
        return cls(config, _tree_data(config), plan, schedule, settings)

    def rounds(self) -> dict[int | None, Roles]:
        return build(self.config.split, "split").rounds(len(self.data.trees))

    def assign(self, roles: Roles) -> None:
        self.data.assign(roles, self.plan)

    def report(self, folder: Path | None = None) -> Report:
        return Report() if folder is None else Report.load(folder)

    def train(self, roles: Roles, folder: Path) -> Report:
        """Fit, validate, perhaps refit, save and test on the roles that the data module is serving."""
        classifier = self._fresh()
        validation, epochs = fit(classifier, self.data, self.schedule, self.settings, folder)
        if self.config.refit and roles.validation:
            roles = replace(roles, train=[*roles.train, *roles.validation], validation=[])
            self.data.assign(roles, self.plan)
            classifier = self._fresh()
            schedule, settings = (
                replace(self.schedule, patience=None),
                {**self.settings, "max_epochs": epochs},
            )
            fit(classifier, self.data, schedule, settings, folder / "refit")
        trees = self.data.trees
        seen = (
            {}
            if self.config.init is None
            else read_record(locate(self.config.init))["notes"].get("trained_on", {})
        )
        seen = {f"init/{name}": content for name, content in seen.items()}
        seen |= {trees[part.tree].name: trees[part.tree].content for part in roles.train}
        notes = {"forestseg": __version__, "seed": self.config.seed, "epochs": epochs, "trained_on": seen}
        save_classifier(classifier, folder / FILE_NAME, notes)
        module = Learning(classifier)
        if roles.test:
            make_trainer(alone(self.settings), None).test(module, self.data, verbose=False)
        report = Report(self._named(validation), self._named(module.confusions))
        report.save(folder)
        return report

    def _fresh(self) -> Classifier:
        seed_everything(self.config.seed, workers=True, verbose=False)
        classifier = _classifier(self.config)
        if self.config.init is None:
            standardise_on(classifier, self.data.training)
        return classifier

    def _named(self, confusions: Mapping[int, Tensor]) -> list[tuple[str, Tensor]]:
        return [(self.data.trees[tree].name, matrix) for tree, matrix in confusions.items()]


def _tree_data(config: DictConfig) -> TreeData:
    data = build(config.data, "data")
    if not isinstance(data, TreeData):
        raise UserError("Leaf and wood are learned from single trees: use data=files, or another task=.")
    return data


def _classifier(config: DictConfig) -> Classifier:
    if config.init is not None:
        return load_classifier(config.init)
    features, head = build(config.features, "features"), build(config.model.head, "model.head")
    return Classifier(features, head, config.model.smoothing)


def _subset(config: DictConfig, trees: int) -> list[int]:
    if config.subset == "all":
        return list(range(trees))
    split: Split = build(config.split, "split")
    rounds = list(split.rounds(trees).values())
    if config.subset != "test" or split.by != "tree" or len(rounds) > 1 or not rounds[0].test:
        raise UserError("subset must be all, or test with a split by tree that has one test set.")
    return [part.tree for part in rounds[0].test]
