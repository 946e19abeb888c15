import numpy as np
import pytest
import torch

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
