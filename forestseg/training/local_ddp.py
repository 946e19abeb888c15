"""Data-parallel training on one machine, with no port open to the network."""

import os
import socket
from pathlib import Path

import torch.distributed
from lightning.pytorch.strategies import DDPStrategy


class LocalDdp(DDPStrategy):
    """Lightning's `ddp_spawn`, but the processes meet in a file and talk over the loopback interface.

    PyTorch's usual meeting place listens on every interface, and trusts whoever connects. `folder` is an
    empty one for that file.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__(start_method="spawn")
        self.meeting = folder / "meeting"

    def setup_distributed(self) -> None:
        self.set_world_ranks()
        for _, interface in socket.if_nameindex():
            if interface in ("lo", "lo0"):
                os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
                os.environ.setdefault("NCCL_SOCKET_IFNAME", interface)
        torch.distributed.init_process_group(
            self._get_process_group_backend(),
            store=torch.distributed.FileStore(str(self.meeting), self.world_size),
            rank=self.global_rank,
            world_size=self.world_size,
        )
        super().setup_distributed()  # which leaves a group that exists as it is
