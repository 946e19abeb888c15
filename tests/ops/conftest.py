import pytest
import torch

from forestseg.ops.backend import use_backend
from tests.standin import cuda_standin


@pytest.fixture(params=["auto", "tensor", "torch_cluster", "standin"])
def on_backend(request, device):
    """Calls an op with one backend on the device, and brings its result back to the CPU."""
    if request.param == "torch_cluster":
        pytest.importorskip("torch_cluster")
        pytest.importorskip("torch_scatter")
    if request.param == "standin" and device.type != "cpu":
        pytest.skip("a GPU needs no stand-in")

    def move(value):
        return value.to(device) if torch.is_tensor(value) else value

    def call(op, *args, **kwargs):
        args, kwargs = [move(arg) for arg in args], {name: move(arg) for name, arg in kwargs.items()}
        with cuda_standin() if request.param == "standin" else use_backend(request.param):
            result = op(*args, **kwargs)
        return result.cpu() if torch.is_tensor(result) else type(result)(*(part.cpu() for part in result))

    return call
