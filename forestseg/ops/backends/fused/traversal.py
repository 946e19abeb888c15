"""The voxel traversal: Amanatides and Woo's walk."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from forestseg.ops.backends.fused.kernel import array, kernel

_BYTES_FOR_THREADS = 320 << 20  # each thread adds to a grid of its own
_BLOCK = 4096  # segments that a thread takes in turn: neighbours in a scan cross the same voxels


def path_lengths(start: Tensor, end: Tensor, weights: Tensor, shape: tuple[int, int, int]) -> Tensor:
    """(X · Y · Z, C) float64 sums of weight · length, for float32 segments given in voxel edges."""
    size = (math.prod(shape), weights.shape[1])
    threads = max(min(torch.get_num_threads(), _BYTES_FOR_THREADS // (8 * math.prod(size))), 1)
    first, last, factors = (array(values) for values in (start, end, weights))
    channels = tuple(range(size[1]))  # The compiler knows a tuple's length, and unrolls the loop over it.
    totals = [np.zeros(size) for _ in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        walks = [
            pool.submit(_walk, first, last, factors, shape, channels, thread, threads, total)
            for thread, total in enumerate(totals)
        ]
    for walk in walks:
        walk.result()
    while len(totals) > 1:
        totals[0] += totals.pop()
    return torch.from_numpy(totals[0])


@kernel
def _walk(
    start: np.ndarray,
    end: np.ndarray,
    weights: np.ndarray,
    shape: tuple[int, int, int],
    channels: tuple[int, ...],
    thread: int,
    threads: int,
    total: np.ndarray,
) -> None:
    strides = (shape[1] * shape[2], shape[2], 1)
    run, due, pace, jump = np.empty(3), np.empty(3), np.empty(3), np.empty(3, np.int64)
    for block in range(thread * _BLOCK, len(start), threads * _BLOCK):
        for row in range(block, min(block + _BLOCK, len(start))):
            here, leave, squared = 0.0, 1.0, 0.0
            for axis in range(3):
                run[axis] = (float(end[row, axis]) - start[row, axis]) or 1e-20
                squared += run[axis] ** 2
                near, far = -start[row, axis] / run[axis], (shape[axis] - start[row, axis]) / run[axis]
                here, leave = max(here, min(near, far)), min(leave, max(near, far))
            if not here < leave:
                continue
            length, voxel = math.sqrt(squared), 0
            for axis in range(3):
                cell = min(max(int(start[row, axis] + here * run[axis]), 0), shape[axis] - 1)
                voxel += cell * strides[axis]
                due[axis] = (cell + (run[axis] > 0) - start[row, axis]) / run[axis] * length
                pace[axis] = length / abs(run[axis])
                jump[axis] = strides[axis] if run[axis] > 0 else -strides[axis]
            # Rounding must not carry the walk over the last face, and out of the grid.
            here, leave = here * length, leave * length - 1e-7
            due_x, due_y, due_z = due[0], due[1], due[2]
            pace_x, pace_y, pace_z = pace[0], pace[1], pace[2]
            jump_x, jump_y, jump_z = jump[0], jump[1], jump[2]
            while here < leave and 0 <= voxel < len(total):
                until = min(min(due_x, due_y), min(due_z, leave))
                for channel in range(len(channels)):
                    total[np.uint64(voxel), channel] += (until - here) * weights[np.uint64(row), channel]
                # No branch picks the axis, as a processor could not foretell it.
                here, along_x, along_y, along_z = until, due_x == until, due_y == until, due_z == until
                voxel += along_x * jump_x + along_y * jump_y + along_z * jump_z
                due_x = due_x + pace_x if along_x else due_x
                due_y = due_y + pace_y if along_y else due_y
                due_z = due_z + pace_z if along_z else due_z
