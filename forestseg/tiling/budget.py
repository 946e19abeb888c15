"""How many points can be run at once."""

import psutil
import torch

from forestseg.io.limits import machine_memory
from forestseg.runner import Runner

_GIB = 2**30
# Peak resident memory of a whole run is about this much for the libraries, plus this much for each point.
_BASE_BYTES = 0.6 * _GIB
_POINT_BYTES = 240
_POINT_BYTES_WITH_LEAF_AND_WOOD = 320
# Other programs, and the allocator's own waste, need some of what is free.
_SHARE_OF_FREE = 0.8
_LEAST_POINTS = 500_000


def capacity(runner: Runner) -> int:
    """The most points that fit `tiling.memory_gb` and the free memory of the host and the device."""
    if runner.tiling.points is not None:
        return runner.tiling.points
    room = runner.tiling.memory_gb * _GIB - _BASE_BYTES
    if runner.tiling.scheduler is None:  # On a cluster, this machine's memory says nothing.
        room = min(room, _SHARE_OF_FREE * psutil.virtual_memory().available)
        if (granted := machine_memory()) is not None:
            room = min(room, _SHARE_OF_FREE * granted - _BASE_BYTES)
        if runner.device.type == "cuda":
            room = min(room, _SHARE_OF_FREE * torch.cuda.mem_get_info(runner.device)[0])
    each = _POINT_BYTES if runner.stages.leafwood is None else _POINT_BYTES_WITH_LEAF_AND_WOOD
    return max(int(room / each), _LEAST_POINTS)
