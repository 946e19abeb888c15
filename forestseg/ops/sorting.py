"""Sorting and selecting: the step that dominates hashing and quantiles.

On the CPU, `backend=auto` hands it to NumPy, whose vectorised quicksort is faster than PyTorch's sort.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from forestseg.ops.backend import backend_for
from forestseg.ops.chunks import map_chunks

_WORTH_A_THREAD = 1 << 19  # keys


def sort_keys(keys: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """Sort (N,) int64 keys whose magnitude fits in `bits`; `keys` is used up.

    Returns:
        The keys in ascending order, and the row that each came from. Equal keys keep their order.
    """
    row_bits = len(keys).bit_length()
    if backend_for(keys.device) != "compiled" or bits + row_bits > 63:
        # A radix sort of narrower keys moves less memory, and on a GPU makes fewer passes.
        ordered, order = (keys.int() if bits < 32 else keys).sort(stable=True)
        return keys.copy_(ordered), order

    def attach_rows(rows: slice) -> None:
        part = keys[rows]
        torch.add(
            torch.arange(rows.start, rows.stop, device=keys.device), part, alpha=1 << row_bits, out=part
        )

    # With its row in its low bits a key can be sorted in place, in half the memory of `torch.sort`.
    map_chunks(attach_rows, len(keys), 16, keys.device)
    order = sort_values(keys) & ((1 << row_bits) - 1)
    return keys.bitwise_right_shift_(row_bits), order


def sort_values(keys: Tensor) -> Tensor:
    """(N,) integers in ascending order; `keys` is used up."""
    if backend_for(keys.device) != "compiled":
        return keys.sort().values
    _sort_in_threads(keys.numpy(), torch.get_num_threads())
    return keys


def lower_median(values: Tensor) -> float:
    """Of (N,) numbers, at least one and no NaN."""
    if backend_for(values.device) != "compiled":
        return float(values.median())
    middle = (len(values) - 1) // 2
    return float(np.partition(values.detach().numpy(), middle)[middle])


def _sort_in_threads(keys: np.ndarray, threads: int) -> None:
    if threads < 2 or len(keys) < _WORTH_A_THREAD:
        keys.sort()
        return
    cut = len(keys) * (threads // 2) // threads
    keys.partition(cut)
    with ThreadPoolExecutor(1) as pool:
        lower = pool.submit(_sort_in_threads, keys[:cut], threads // 2)
        _sort_in_threads(keys[cut:], threads - threads // 2)
        lower.result()
