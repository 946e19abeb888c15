import numpy as np
import pytest
import torch

from tests.pretend_gpus import pretend_gpus
from tests.standin import WouldFailOnCuda, cuda_standin, gpu_counts

TRAPS = {
    "no device": lambda x: torch.zeros(3),
    "no device for a list": lambda x: torch.tensor([1.0]),
    "numpy": lambda x: x.numpy(),
    "asarray": np.asarray,
    "cpu": lambda x: x.cpu(),
    "integer matmul": lambda x: x.long() @ x.long(),
    "batched eigh": torch.linalg.eigh,
    "histogram": lambda x: torch.histogram(x, 4),
    "integer pooling": lambda x: torch.nn.functional.max_pool2d(x.int(), 2),
    "colliding writes": lambda x: x[0, 0].index_put((x[0, 0].long(),), x[0, 0].cumsum(0)),
    "colliding scatter": lambda x: x.scatter(0, x.long(), x.cumsum(0)),
    "bool reduction": lambda x: x.bool().scatter_reduce(0, x.long(), x.bool(), "amax"),
}


@pytest.mark.parametrize("name", TRAPS)
def test_the_standin_refuses_what_works_only_on_a_cpu(name):
    x = torch.ones(4, 3, 3)
    TRAPS[name](x)
    with pytest.raises(WouldFailOnCuda), cuda_standin():
        TRAPS[name](x)


MEETINGS = {
    "sum": lambda gpu, host: gpu + host,
    "view": lambda gpu, host: torch.cat([gpu[1:], host]),
    "other GPU": lambda gpu, host: gpu * host.to("cuda:1"),
    "index": lambda gpu, host: host[gpu.long()],
    "index_select": lambda gpu, host: gpu.index_select(0, host.long()),
    "assignment": lambda gpu, host: gpu.__setitem__(gpu > 0, host),
    "numpy": lambda gpu, host: np.asarray(gpu * 2),
    "weights": lambda gpu, host: torch.nn.Linear(3, 1)(gpu),
}


@pytest.mark.parametrize("name", MEETINGS)
def test_tensors_of_two_devices_cannot_meet(name):
    with pretend_gpus(), pytest.raises(WouldFailOnCuda):
        MEETINGS[name](torch.ones(3, device="cuda"), torch.ones(3))


def test_what_cuda_allows_between_devices_is_allowed():
    with pretend_gpus():
        host = torch.ones(3)
        gpu = host.to("cuda:1")
        gpu[:2] = host[:2]
        found = torch.nn.Linear(3, 3).to(gpu.device)(gpu[host.long()] * host.sum())
        assert (str(found.device), str(host.device), found.cpu().is_cuda) == ("cuda:1", "cpu", False)


@pytest.mark.parametrize(
    ("work", "calls", "syncs"),
    [
        (lambda x: (x + 1).view(2, 2).T * 2, 2, 0),
        (lambda x: int(x.sum()), 2, 1),
        (lambda x: x.tolist(), 0, 1),
        (lambda x: x[x > 1], 2, 1),
        (lambda x: x[x], 1, 0),
        (lambda x: x.unique(), 1, 1),
        (lambda x: torch.repeat_interleave(x), 1, 1),
        (lambda x: torch.repeat_interleave(x, output_size=6), 1, 0),
    ],
)
def test_calls_and_synchronisations_are_counted(work, calls, syncs):
    x = torch.arange(4)
    with gpu_counts() as counts:
        work(x)
    assert (counts.calls, counts.syncs) == (calls, syncs)
