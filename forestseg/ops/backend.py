"""Which implementation serves the irregular primitives: neighbours, components and shortest paths."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module

import torch

from forestseg.errors import UserError

BACKENDS = ("auto", "tensor", "torch_cluster")

_backend: ContextVar[str] = ContextVar("forestseg_backend", default="auto")


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Choose the backend for the block, in this thread.

    `tensor` is plain PyTorch on any device. `auto` is the same on a GPU, and on the CPU hands some work to
    compiled kernels. `torch_cluster` searches with torch-cluster and propagates with torch-scatter.
    """
    if name not in BACKENDS:
        raise UserError(f"backend must be one of {', '.join(BACKENDS)}, but is {name!r}.")
    if name == "torch_cluster":
        _require_pyg()
    token = _backend.set(name)
    try:
        yield
    finally:
        _backend.reset(token)


def backend_for(device: torch.device) -> str:
    """`compiled`, `tensor` or `torch_cluster`: what runs on tensors of that device."""
    name = _backend.get()
    if name == "auto":
        return "compiled" if device.type == "cpu" else "tensor"
    return name


def is_fused(values: torch.Tensor) -> bool:
    """Whether the CPU's kernels for float32 take these values. They give no gradient."""
    plain = values.dtype == torch.float32 and not values.requires_grad
    return plain and backend_for(values.device) == "compiled"


def _require_pyg() -> None:
    for module in ("torch_cluster", "torch_scatter"):
        try:
            import_module(module)
        except (ImportError, OSError, RuntimeError) as error:  # the last two: built for another PyTorch
            problem = "is not installed" if isinstance(error, ModuleNotFoundError) else "does not load"
            raise UserError(
                f"backend=torch_cluster needs {module.replace('_', '-')}, which {problem}: build it for this "
                "PyTorch with `pip install --no-build-isolation 'forestseg[pyg]'`, or use backend=auto."
            ) from error
