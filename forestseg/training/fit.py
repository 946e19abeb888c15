"""Fitting one classifier on one split, through Lightning."""

import logging
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor

from forestseg.config.devices import gpu_fault, pick_device
from forestseg.errors import UserError, warn
from forestseg.leafwood.classifier import Classifier
from forestseg.leafwood.heads.base import FittedHead, Network
from forestseg.training.data import TreeData
from forestseg.training.local_ddp import LocalDdp
from forestseg.training.modules import Descent, Learning, OnePass
from forestseg.training.samples.datasets import Source
from forestseg.training.schedule import Schedule

LAST, BEST = "last.ckpt", "best.ckpt"
# Of each tree, about this many voxels go into the mean and spread of the features.
_STANDARDISING_ROWS = 5000


def fit(
    classifier: Classifier, data: TreeData, schedule: Schedule, settings: Mapping[str, Any], folder: Path
) -> tuple[dict[int, Tensor], int]:
    """Fit in place, continuing from the folder's `last.ckpt` if it has one, and keep the best weights.

    Args:
        settings: arguments of Lightning's `Trainer`.

    Returns:
        The confusion matrix of each validation tree, and the number of epochs that the kept weights had.
    """
    classifier.train()
    if isinstance(classifier.head, Network):
        epochs = descend(
            Descent(classifier, schedule), data, schedule, settings, folder, bool(data.validation)
        )
    else:
        epochs = 1
        once = {"max_epochs": 1, "max_steps": -1, "limit_train_batches": None, "precision": "32-true"}
        once |= {"gradient_clip_val": None, "accumulate_grad_batches": 1, "enable_checkpointing": False}
        once |= {} if data.validation else {"limit_val_batches": 0}
        make_trainer(alone({**settings, **once}), folder).fit(OnePass(classifier), data)
    classifier.eval()
    module = Learning(classifier)
    if data.validation:
        make_trainer(alone(settings), None).validate(module, data, verbose=False)
    return module.confusions, epochs


def descend(
    module: LightningModule,
    data: LightningDataModule,
    schedule: Schedule,
    settings: Mapping[str, Any],
    folder: Path,
    validates: bool,
) -> int:
    """Train a module that logs `val_miou`, keep its best weights, and give their number of epochs."""
    settings = settings if validates else {**settings, "limit_val_batches": 0}
    saved = folder / "checkpoints"
    callbacks: list[Callback] = []
    if validates:
        callbacks.append(ModelCheckpoint(saved, "best", "val_miou", mode="max", enable_version_counter=False))
        if schedule.patience is not None:
            callbacks.append(EarlyStopping("val_miou", patience=schedule.patience, mode="max"))
    elif schedule.patience is not None:
        warn("There is nothing to validate on, so training cannot stop early: raise split.validation.")
    # Last in the list, so that it saves the others' state after they have seen the epoch.
    callbacks.append(
        ModelCheckpoint(saved, "last", save_on_train_epoch_end=True, enable_version_counter=False)
    )
    with tempfile.TemporaryDirectory() as meeting:
        if settings.get("strategy") == "ddp_spawn" and settings.get("num_nodes", 1) == 1:
            settings = {**settings, "strategy": LocalDdp(Path(meeting))}
        trainer = make_trainer(settings, folder, callbacks)
        last = saved / LAST if (saved / LAST).exists() else None
        trainer.fit(module, datamodule=data, ckpt_path=last, weights_only=True)
    if not trainer.is_global_zero:
        raise SystemExit(0)  # The first process scores and saves the model alone.
    kept = next((path for path in (saved / BEST, saved / LAST) if path.exists()), None)
    if kept is None:
        raise UserError("Training ended before its first epoch did: raise trainer.max_epochs.")
    state = torch.load(kept, "cpu", weights_only=True)
    module.load_state_dict(state["state_dict"])
    return int(state["epoch"]) + 1


def standardise_on(classifier: Classifier, sources: Sequence[Source]) -> None:
    """Measure the mean and spread of each feature, for a head that learns."""
    if not isinstance(classifier.head, Network | FittedHead):
        return
    features = torch.cat([source.stored.spread_rows(_STANDARDISING_ROWS) for source in sources])
    spread = features.std(0, correction=0)
    parts = classifier.features.parts.values()
    wanted = torch.tensor([part.standardised for part in parts for _ in range(part.width)])
    classifier.centre = features.mean(0).where(wanted, 0)
    classifier.spread = spread.where(wanted & (spread > 1e-6), 1)


def alone(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The trainer's settings for one device at full precision, as a model is used."""
    devices = settings.get("devices")
    first = devices[:1] if isinstance(devices, list) else 1
    return {**settings, "devices": first, "num_nodes": 1, "strategy": "auto", "precision": "32-true"}


def make_trainer(
    settings: Mapping[str, Any], folder: Path | None, callbacks: Sequence[Callback] = ()
) -> Trainer:
    """A trainer that logs to CSV and TensorBoard in `folder`, or nowhere without one."""
    loggers = []
    if folder is not None:
        # A resumed run logs to the next version, and leaves the earlier lines whole.
        csv = CSVLogger(folder, "logs")
        loggers = [csv, TensorBoardLogger(folder, "logs", csv.version, default_hp_metric=False)]
    fixed = {"logger": loggers or False, "callbacks": list(callbacks), "use_distributed_sampler": False}
    usual = {
        "enable_checkpointing": bool(callbacks),
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    settings = {**settings, "accelerator": pick_accelerator(settings.get("accelerator", "auto"))}
    try:
        return Trainer(**{**usual, **settings, **fixed})
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise UserError(f"The trainer's settings are refused: {' '.join(str(error).split())}") from error


def pick_accelerator(name: object) -> object:
    """Lightning's own `auto` and `gpu` would take Apple's MPS, or a card that PyTorch has no kernels for."""
    if name == "mps":
        raise UserError(
            "Apple's GPUs have no float64, which the geometry needs: use trainer.accelerator=cpu."
        )
    if name in ("gpu", "cuda"):
        if not torch.cuda.is_available():
            fault = gpu_fault(torch.device("cuda"))
            raise UserError(f"The trainer needs a GPU, but {fault}, or use trainer.accelerator=cpu.")
        return "cuda"
    return pick_device("auto").type if name == "auto" else name


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and its tips, which are about its own API."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
