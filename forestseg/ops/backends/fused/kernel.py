"""Compile a kernel, and share its rows out among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

_LEAST_ROWS = 4096  # fewer are done before a thread has started
_TURNS = 4  # for each thread, as rows differ in their cost


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled at its first call, and kept on disk. It may call only the kernels of its own file."""
    try:
        return numba.njit(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:  # No folder can hold the cache.
        return numba.njit(nogil=True, error_model="numpy")(function)


def array(values: Tensor) -> np.ndarray:
    """A tensor as kernels take it. Any other layout would have them compiled again."""
    return values.detach().contiguous().numpy()


def in_threads(work: Callable[..., object], count: int, *arguments: object) -> None:
    """Call `work(start, stop, *arguments)` on runs that cover `count` rows, in as many threads as PyTorch."""
    threads = min(torch.get_num_threads(), count // _LEAST_ROWS)
    if threads < 2:
        work(0, count, *arguments)
        return
    step = -(-count // (threads * _TURNS))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda start: work(start, min(start + step, count), *arguments), range(0, count, step)))
