"""Count what costs time on a GPU besides arithmetic: operator calls, and the host's waits for the device."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# Operators that hand a value to the host, or whose result has a size that depends on the data.
_WAITING = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose"),
    *("nonzero", "nonzero_numpy", "argwhere", "masked_select", "bincount"),
    *("_unique", "_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_lstsq"),
}


@dataclass
class Counts:
    """Operator `calls`, views aside, and host synchronisations."""

    calls: int = 0
    syncs: int = 0


@contextmanager
def count_operators() -> Iterator[Counts]:
    """Count the block's operators, on any device. `chunks.gpu_sized_chunks` makes the counts a GPU's."""
    counts = Counts()
    with _Reads(counts), _Operators(counts):
        yield counts


class EagerDispatchMode(TorchDispatchMode):
    """A dispatch mode that does not import PyTorch's compiler, which takes seconds."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


class _Operators(EagerDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts.calls += not func.is_view
        self.counts.syncs += _waits(func.overloadpacket.__name__, args, kwargs or {})
        return func(*args, **kwargs or {})


class _Reads(TorchFunctionMode):
    """Counts the reads that reach no operator when the tensor is already on the CPU."""

    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts.syncs += func in (Tensor.tolist, Tensor.cpu)
        return func(*args, **kwargs or {})


def _waits(name: str, args: Any, kwargs: dict[str, Any]) -> bool:
    if name == "repeat_interleave":
        return kwargs.get("output_size") is None and not any(isinstance(arg, int) for arg in args[1:2])
    if name == "lift_fresh":  # a list is copied to the device
        return bool(args[0].ndim)
    if name in ("index", "index_put", "index_put_"):
        given = [index for index in args[1] if index is not None]
        fills = name != "index" and len(given) == 1 and args[2].ndim == 0
        return not fills and any(index.dtype == torch.bool for index in given)
    return name in _WAITING
