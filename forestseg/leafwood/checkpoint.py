"""A classifier in one safetensors file: its weights, and its settings as JSON. Reading one runs no code."""

import json
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from forestseg import resources
from forestseg.errors import UserError
from forestseg.io.atomic import atomic_path
from forestseg.leafwood.classifier import Classifier
from forestseg.leafwood.features.feature_set import FeatureSet
from forestseg.leafwood.heads.base import Head
from forestseg.versions import check_format_version

FORMAT_VERSION = 1
SHIPPED = ("default", "lda", "decision_tree", "pointnet")
# What `forestseg train` calls the checkpoint in its output folder.
FILE_NAME = "model.safetensors"
_KEY = "forestseg"
# Importing these registers the classes that a checkpoint may name.
_COMPONENTS = (
    *(f"features.{name}" for name in ("fpfh", "intensity", "neighbourhoods", "paths", "scan", "shape")),
    *(f"heads.{name}" for name in ("decision_tree", "graphnet", "kmeans", "lda", "pointnet")),
)


def save_classifier(classifier: Classifier, path: str | Path, notes: dict[str, Any] | None = None) -> None:
    """Write a checkpoint, whole or not at all. `notes` is plain data on how it was trained."""
    record = {
        "format_version": FORMAT_VERSION,
        "features": classifier.features.describe(),
        "head": classifier.head.describe(),
        "smoothing": classifier.smoothing,
        "notes": notes or {},
    }
    weights = {name: value.detach().contiguous() for name, value in classifier.state_dict().items()}
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(weights, {_KEY: json.dumps(record)}))


def load_classifier(checkpoint: str | Path = "default") -> Classifier:
    """Read a shipped model by its name, a checkpoint file, or the one in a training run's folder."""
    path = locate(checkpoint)
    record = read_record(path)
    for module in _COMPONENTS:
        import_module(f"forestseg.leafwood.{module}")
    try:
        with torch.device("cpu"), safe_open(path, "pt") as file:
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            features = FeatureSet.from_description(record["features"])
            classifier = Classifier(features, Head.from_description(record["head"]), record["smoothing"])
        classifier.load_state_dict(weights)
    except (AttributeError, KeyError, RuntimeError, TypeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise UserError(f"The checkpoint {path} is damaged ({cause}): copy or train it again.") from error
    if any(bool(value.isnan().any()) for value in weights.values()):
        raise UserError(
            f"The checkpoint {path} holds NaN weights: train it again with a lower learning rate."
        )
    return classifier.eval()


def locate(checkpoint: str | Path) -> Path:
    """The file that a shipped model's name, a file's path or a training run's folder stands for."""
    if checkpoint in SHIPPED:
        path = resources.checkpoint_dir() / f"{checkpoint}.safetensors"
    else:
        path = Path(str(checkpoint)).expanduser()
        path = path / FILE_NAME if path.is_dir() else path
    if not path.is_file():
        raise UserError(
            f"There is no checkpoint at {path}: give the {FILE_NAME} that `forestseg train` wrote, or one of "
            f"{', '.join(SHIPPED)}."
        )
    return path


def read_record(path: Path) -> dict[str, Any]:
    """A checkpoint's `format_version`, `features`, `head`, `smoothing` and `notes`."""
    try:
        with safe_open(path, "pt") as file:
            record: dict[str, Any] = json.loads((file.metadata() or {})[_KEY])
        version = record["format_version"]
    except (SafetensorError, KeyError, OSError, TypeError, ValueError) as error:
        raise UserError(
            f"{path} is not a whole forestseg checkpoint: give the {FILE_NAME} that `forestseg train` wrote "
            "(a .ckpt file serves only to resume training)."
        ) from error
    check_format_version(version, FORMAT_VERSION, path)
    return record
