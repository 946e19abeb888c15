"""Which device a run uses, and why a GPU that the machine has cannot be used."""

import os
import shutil
import subprocess
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

from forestseg.config.words import suggest
from forestseg.errors import UserError, is_out_of_memory, warn

ALL = "all"
_NAMES = ("auto", "cpu", "cuda", ALL)
_INSTALL = "install the build of PyTorch that pytorch.org/get-started gives for"
_DRIVER_SECONDS = 10

_own_gpu: ContextVar[int | None] = ContextVar("forestseg_own_gpu", default=None)


def pick_device(name: object) -> torch.device:
    """The device for `auto`, `cpu`, `cuda`, `cuda:N` or `all`.

    A GPU that cannot be used is refused, but `auto` warns of it and takes the CPU.
    """
    kind, _, index = str(name).partition(":")
    if name not in _NAMES and not (kind == "cuda" and index.isdecimal()):
        raise UserError(f"device cannot be {name!r}: {suggest(name, _NAMES)}")
    if kind == "cpu" or (kind == "auto" and not has_gpu()):
        return torch.device("cpu")
    if kind == ALL:
        index = str(_own_gpu.get() or 0)
    device = torch.device("cuda", int(index)) if index else torch.device("cuda")
    if (fault := gpu_fault(device)) is None:
        return device
    if kind != "auto":
        raise UserError(f"device={name} needs a GPU, but {fault}, or use device=cpu.")
    warn(f"The GPU is not used, since {fault}, or set device=cpu.")
    return torch.device("cpu")


def has_gpu() -> bool:
    """Whether PyTorch or NVIDIA's driver knows of a GPU that the user has not hidden."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    return _cuda_starts() or bool(cards())


def cards() -> list[str]:
    """The name and driver version of each GPU that NVIDIA's driver lists, whatever PyTorch makes of it."""
    if (program := shutil.which("nvidia-smi")) is None:
        return []
    query = [program, "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        listed = subprocess.run(
            query, capture_output=True, text=True, errors="replace", timeout=_DRIVER_SECONDS, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return []
    return [line.replace(", ", " with driver ") for line in listed.stdout.splitlines() if line.strip()]


def gpu_fault(device: torch.device) -> str | None:
    """Why a GPU cannot be used and how to mend that, as "cause: mend". None if it computes."""
    build = f"PyTorch {torch.__version__}"
    if not torch.backends.cuda.is_built():
        return f"{build} was built without CUDA: {_INSTALL} CUDA"
    if not _cuda_starts():
        if not (found := cards()):
            return f"{build} finds none: check that `nvidia-smi` lists one"
        return (
            f"{build}, built for CUDA {torch.version.cuda}, cannot start the {found[0]}: check "
            f"CUDA_VISIBLE_DEVICES, update the driver, or {_INSTALL} an older CUDA"
        )
    if (device.index or 0) >= (count := torch.cuda.device_count()):
        return f"{build} finds only {count}: count them from cuda:0"
    try:
        torch.ones(2, device=device).sum().item()
    except RuntimeError as error:
        if "no kernel image" in str(error):
            major, minor = torch.cuda.get_device_capability(device)
            return f"{build} has no kernels for {describe(device)}: {_INSTALL} capability {major}.{minor}"
        cause = "is full" if is_out_of_memory(error) else f"fails ({str(error).strip().splitlines()[0]})"
        return f"{device} {cause}: see in `nvidia-smi` what else is using it"
    return None


def _cuda_starts() -> bool:
    with warnings.catch_warnings(action="ignore"):  # `gpu_fault` says it in one line.
        return torch.cuda.is_available()


def describe(device: torch.device) -> str:
    """`cpu`, or such as `cuda:0 (NVIDIA L4)`."""
    if device.type != "cuda":
        return device.type
    index = torch.cuda.current_device() if device.index is None else device.index
    return f"cuda:{index} ({torch.cuda.get_device_name(index)})"


def gpus_in_use(name: object) -> list[torch.device]:
    """The GPUs that work side by side under this `device` setting: none unless it is `all`."""
    count = torch.cuda.device_count() if name == ALL else 0
    return [torch.device("cuda", index) for index in range(count)]


def gpus_to_share_out(name: object) -> int:
    """Among how many GPUs this process divides its tasks. One that was given its own divides nothing."""
    return len(gpus_in_use(name)) if _own_gpu.get() is None else 0


@contextmanager
def own_gpu(index: int | None) -> Iterator[None]:
    """In the block, `device=all` means this GPU alone."""
    token = _own_gpu.set(index)
    try:
        yield
    finally:
        _own_gpu.reset(token)


def describe_setting(name: object, scheduler: str | None = None) -> str:
    """What computes the tiles or the plots of a run with these settings."""
    if scheduler is not None:
        return f"{name} on Dask's workers"
    return ", ".join(map(describe, gpus_in_use(name) if gpus_to_share_out(name) else [pick_device(name)]))
