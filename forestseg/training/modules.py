"""Lightning modules: one for networks, one for heads fitted in a pass, and one that only scores."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from forestseg.errors import UserError
from forestseg.leafwood.classifier import Classifier
from forestseg.leafwood.heads.base import FittedHead, Network
from forestseg.metrics.leafwood import confusion_matrix, mean_scores
from forestseg.stages import LeafWoodClassifier
from forestseg.training.samples.patches import Batch
from forestseg.training.samples.trees import LabelledTree, looks_inverted
from forestseg.training.schedule import Schedule, rate_factor


def adamw(module: LightningModule, schedule: Schedule) -> dict[str, Any]:
    """The optimiser and the course of its learning rate, as `configure_optimizers` gives them."""
    optimizer = torch.optim.AdamW(
        module.parameters(),
        schedule.learning_rate,
        betas=(0.9, 0.98),
        weight_decay=schedule.weight_decay,
        foreach=True,
    )
    factor = partial(rate_factor, total=int(module.trainer.estimated_stepping_batches))
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def require_finite(module: LightningModule) -> None:
    if not all(bool(parameter.isfinite().all()) for parameter in module.parameters()):
        raise UserError("Training diverged to NaN weights: lower schedule.learning_rate.")


def from_all_processes(module: LightningModule, own: dict[int, Tensor]) -> dict[int, Tensor]:
    """What each process has counted, in one dict."""
    if module.trainer.world_size == 1:
        return own
    shares: list[dict[int, Tensor]] = [{}] * module.trainer.world_size
    torch.distributed.all_gather_object(shares, own)
    return {number: counts for share in shares for number, counts in share.items()}


class Scoring(LightningModule):
    """Keeps a confusion matrix for each tree of the last validation or test, and logs their mean scores."""

    def __init__(self) -> None:
        super().__init__()
        self.confusions: dict[int, Tensor] = {}

    def on_validation_epoch_start(self) -> None:
        self.confusions = {}

    def on_test_epoch_start(self) -> None:
        self.confusions = {}

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _log_scores(self, prefix: str) -> None:
        self.confusions = from_all_processes(self, self.confusions)
        for name, value in mean_scores([self.confusions[tree] for tree in sorted(self.confusions)]).items():
            self.log(f"{prefix}_{name}", value, prog_bar=name == "miou", sync_dist=True)


class Learning(Scoring):
    """Validates and tests a classifier on cached features."""

    def __init__(self, classifier: Classifier) -> None:
        super().__init__()
        self.classifier = classifier

    def validation_step(self, item: tuple[int, Batch | None], _: int) -> None:
        tree, batch = item
        if batch is not None:
            wood = self.classifier.classify(batch.features, batch.graph) > 0.5
            self.confusions[tree] = confusion_matrix(wood, batch.points).cpu()

    def test_step(self, item: tuple[int, Batch | None], index: int) -> None:
        self.validation_step(item, index)


class Descent(Learning):
    """Trains a network."""

    def __init__(self, classifier: Classifier, schedule: Schedule) -> None:
        super().__init__(classifier)
        self.schedule = schedule

    def training_step(self, batch: Batch, _: int) -> Tensor:
        head = self.classifier.head
        assert isinstance(head, Network)
        loss = head.loss(
            self.classifier.standardise(batch.features), batch.graph, *batch.targets(), batch.bare
        )
        self.log("train_loss", loss, batch_size=1, prog_bar=True)
        return loss

    def on_train_epoch_end(self) -> None:
        require_finite(self)

    def configure_optimizers(self) -> Any:
        return adamw(self, self.schedule)


class OnePass(Learning):
    """Shows a head every voxel once, and has it solve for its parameters after the last."""

    def __init__(self, classifier: Classifier) -> None:
        super().__init__(classifier)
        self.automatic_optimization = False

    def training_step(self, item: tuple[Batch, float], index: int) -> None:
        (batch, weight), head = item, self.classifier.head
        if not isinstance(head, FittedHead):
            return
        wood, counted = batch.targets()
        rows = counted > 0
        head.observe(self.classifier.standardise(batch.features[rows]), wood[rows], counted[rows] * weight)
        if index + 1 == self.trainer.num_training_batches:
            head.solve()

    def configure_optimizers(self) -> None:
        return None


class Evaluation(Scoring):
    """Scores any leaf/wood stage on the points themselves, as `forestseg leafwood` would label them."""

    def __init__(self, stage: LeafWoodClassifier, trees: Sequence[LabelledTree]) -> None:
        super().__init__()
        self.stage, self.trees = stage, trees
        self.inverted: list[str] = []

    def test_step(self, tree: int, _: int) -> None:
        cloud, wood = self.trees[tree].load()
        if looks_inverted(cloud, wood):
            self.inverted.append(self.trees[tree].name)
        cloud, wood = cloud.to(self.device), wood.to(self.device)
        probability = self.stage(cloud, torch.zeros_like(wood, dtype=torch.int64))
        self.confusions[tree] = confusion_matrix(probability > 0.5, wood).cpu()
