"""Where the shipped configs and weights are."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent


def config_dir() -> Path:
    """The folder of Hydra configs."""
    return _shipped("configs")


def checkpoint_dir() -> Path:
    """The folder of shipped weights."""
    return _shipped("checkpoints")


def _shipped(name: str) -> Path:
    # A wheel carries the folder inside the package; a checkout has it beside the package.
    inside = _PACKAGE / name
    return inside if inside.is_dir() else _PACKAGE.parent / name
