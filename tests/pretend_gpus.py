"""A machine with GPUs, on one without: every tensor is on the CPU, but knows which device it stands for.

Unlike `cuda_standin`, it lets data pass between the devices, so whole commands run in it. It fails where
tensors of two devices meet, or where NumPy is handed one of a GPU.
"""

from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from tests.standin import WouldFailOnCuda

GIB = 2**30
HOST = None
# These take tensors of any two devices.
ACROSS = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "new_tensor", "is_set_to"}


@contextmanager
def pretend_gpus(count=2, free=8 * GIB, cached=0):
    """Gives the GPUs that were `used` and `awaited`, as sets of their numbers."""
    machine, load = SimpleNamespace(used=set(), awaited=set()), torch.load

    def load_to(file, map_location=None, **options):
        gpu = _gpu(map_location) if isinstance(map_location, str | torch.device) else HOST
        return tree_map_only(Tensor, lambda tensor: _mark(tensor, gpu), load(file, "cpu", **options))

    def nothing(*args, **kwargs):
        return None

    cuda = {
        "is_available": lambda: True,
        "is_initialized": lambda: True,
        "device_count": lambda: count,
        "current_device": lambda: 0,
        "get_device_name": lambda device: "Pretend",
        "get_device_capability": lambda device=None: (7, 5),
        "get_device_properties": lambda device: SimpleNamespace(total_memory=free + cached),
        "mem_get_info": lambda device: (free, free + cached),
        "memory_allocated": lambda device: int(_gpu(device) in machine.used),
        "memory_reserved": lambda device: cached + (_gpu(device) in machine.used),
        "synchronize": lambda device=0: machine.awaited.add(_gpu(device)),
        "get_rng_state_all": list,
        **dict.fromkeys(("set_device", "empty_cache", "manual_seed_all", "set_rng_state_all"), nothing),
    }
    with ExitStack() as stack:
        stack.enter_context(patch.multiple(torch.cuda, **cuda))
        stack.enter_context(patch("torch.backends.cuda.is_built", lambda: True))
        stack.enter_context(patch("torch.load", load_to))
        stack.enter_context(patch.dict("os.environ", CUDA_VISIBLE_DEVICES=",".join(map(str, range(count)))))
        stack.enter_context(_Devices(machine.used))
        yield machine


def _gpu(device):
    if isinstance(device, int):
        return device
    device = torch.device(device)
    return (device.index or 0) if device.type == "cuda" else HOST


def _keeper(tensor):
    """The device is noted on the storage, so that views share it."""
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _place(tensor):
    return getattr(_keeper(tensor), "gpu", HOST)


def _mark(tensor, gpu):
    _keeper(tensor).gpu = gpu
    return tensor


def _tensors(values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


class _Devices(TorchFunctionMode):
    def __init__(self, used):
        super().__init__()
        self.used = used

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, dict(kwargs or {})
        if name == "__get__" and (asked := getattr(func.__self__, "__name__", "")) in (
            "device",
            "is_cuda",
            "is_cpu",
        ):
            gpu = _place(args[0])
            device = args[0].device if gpu is HOST else torch.device("cuda", gpu)
            return device if asked == "device" else asked == f"is_{device.type}"
        if name in ("device", "_parse_to"):
            return func(*args, **kwargs)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._move(name, args[0], args[1:], kwargs)
        given = list(_tensors((*args, *kwargs.values())))
        if name in ("numpy", "__array__") and _place(args[0]) is not HOST and not kwargs.get("force"):
            raise WouldFailOnCuda("NumPy cannot read a tensor on a GPU")
        if kwargs.get("device") is not None and torch.device(kwargs["device"]).type != "meta":
            gpu, kwargs["device"] = _gpu(kwargs["device"]), "cpu"
            result = func(*args, **kwargs)
            if name in ("as_tensor", "asarray") and _place(result) != gpu:
                result = result.clone()
        else:
            gpu = _place(args[0]) if name in ACROSS else _common_gpu(name, args, given)
            result = func(*args, **kwargs)
        if gpu is not HOST:
            if kwargs.get("generator") is not None:
                raise WouldFailOnCuda(f"{name} on a GPU was given a generator of the CPU")
            self.used.add(gpu)
            for tensor in _tensors([result]):
                if not any(tensor is own for own in given):
                    _mark(tensor, gpu)
        return result

    def _move(self, name, tensor, args, kwargs):
        gpu, dtype = {"cpu": HOST, "cuda": 0}.get(name, _place(tensor)), tensor.dtype
        for value in (*args, kwargs.get("device"), kwargs.get("dtype")):
            if isinstance(value, Tensor):
                gpu, dtype = _place(value), value.dtype
            elif isinstance(value, torch.dtype):
                dtype = value
            elif isinstance(value, str | torch.device) or type(value) is int:
                gpu = _gpu(value)
        self.used.update({gpu} - {HOST})
        return _mark(tensor.to(dtype, copy=kwargs.get("copy", False) or gpu != _place(tensor)), gpu)


def _common_gpu(name, args, given):
    """Where an operator runs. A GPU takes single numbers from the host, and indices in square brackets."""
    places = {_place(tensor) for tensor in given}
    if len(places) < 2:
        return next(iter(places), HOST)
    if name in ("__getitem__", "__setitem__"):
        own, indices = _place(args[0]), list(_tensors(args[1:2]))
        fits = all(_place(index) in (own, HOST) or not index.ndim for index in indices)
        # Assigning to a slice copies, from any device.
        values = _tensors(args[2:] if any(index.ndim for index in indices) else ())
        if fits and all(_place(value) == own or not value.ndim for value in values):
            return own
    else:
        written = name.endswith("_") and not name.endswith("__")
        places = {
            _place(tensor)
            for tensor in given
            if tensor.ndim
            or _place(tensor) is not HOST
            or name in ("stack", "cat")
            or (written and tensor is args[0])
        }
        if len(places) == 1:
            return places.pop()
    raise WouldFailOnCuda(f"{name} was given tensors on different devices")
