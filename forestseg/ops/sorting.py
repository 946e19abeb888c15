"""Sorting of integer keys, the step that dominates hashing."""

import torch
from torch import Tensor

from forestseg.ops.backend import backend_for
from forestseg.ops.chunks import map_chunks


def sort_keys(keys: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """Sort (N,) int64 keys whose magnitude fits in `bits`; `keys` is used up.

    Returns:
        The keys in ascending order, and the row that each came from. Equal keys keep their order.
    """
    row_bits = len(keys).bit_length()
    if backend_for(keys.device) != "compiled" or bits + row_bits > 63:
        keys, order = keys.sort(stable=True)
        return keys, order

    def attach_rows(rows: slice) -> None:
        keys[rows].bitwise_left_shift_(row_bits).add_(torch.arange(rows.start, rows.stop, device=keys.device))

    # With its row in its low bits a key can be sorted in place, by NumPy's vectorised quicksort, in half the
    # memory of `torch.sort`.
    map_chunks(attach_rows, len(keys), 16, keys.device)
    keys.numpy().sort()
    order = keys & ((1 << row_bits) - 1)
    return keys.bitwise_right_shift_(row_bits), order
