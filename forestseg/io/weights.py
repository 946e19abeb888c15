"""A network in one safetensors file: its weights, and its sizes as JSON. Reading one runs no code."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import nn

from forestseg.errors import UserError
from forestseg.io.atomic import as_path, atomic_path
from forestseg.resources import checkpoint_dir
from forestseg.versions import check_format_version

FORMAT_VERSION = 1
WEIGHTS = "model.safetensors"  # in the folder of a training run

Network = TypeVar("Network", bound=nn.Module)


def save_network(network: nn.Module, sizes: Mapping[str, int], tag: str, path: Path) -> None:
    """`sizes` are the arguments that build the network, and `tag` tells its class from others."""
    notes = {tag: json.dumps({"format_version": FORMAT_VERSION, **sizes})}
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(network.state_dict(), notes))


def load_network(build: Callable[..., Network], tag: str, checkpoint: str, shipped: str, key: str) -> Network:
    """Read the weights named `shipped`, a training run's folder, or a file. `key` is the setting to blame."""
    path = checkpoint_dir() / f"{shipped}.safetensors" if checkpoint == shipped else as_path(checkpoint)
    path = path / WEIGHTS if path.is_dir() else path
    try:
        with torch.device("cpu"), safe_open(path, "pt") as file:
            sizes = json.loads((file.metadata() or {})[tag])
            check_format_version(sizes.pop("format_version"), FORMAT_VERSION, path)
            network = build(**sizes)
            network.load_state_dict({name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118
    except (SafetensorError, KeyError, OSError, RuntimeError, TypeError, json.JSONDecodeError) as error:
        raise UserError(
            f"{path} is missing or holds no {shipped.removesuffix('s')} network: set {key} to {shipped}, "
            f"or to a folder that `forestseg train task={shipped}` wrote."
        ) from error
    return network.eval()
