"""Independent pieces of work side by side: that keeps a CPU busier than sharing out each operator."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import torch

from forestseg.ops.chunks import paced_for_gpu

Item = TypeVar("Item")

_MOST_AT_ONCE = 4  # each holds its own temporaries


def side_by_side(work: Callable[[Item], object], items: Sequence[Item], device: torch.device) -> None:
    """Call `work` on each item, without gradients. On a CPU, several share PyTorch's threads."""
    threads = torch.get_num_threads()
    at_once = 1 if paced_for_gpu(device) else min(threads, len(items), _MOST_AT_ONCE)
    work = torch.no_grad()(work)
    if at_once < 2:
        for item in items:
            work(item)
        return
    context = copy_context()
    pool = ThreadPoolExecutor(at_once, initializer=torch.set_num_threads, initargs=(threads // at_once,))
    try:
        list(pool.map(lambda item: context.copy().run(work, item), items))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # The workers' number had become that of any new thread.
