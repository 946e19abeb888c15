"""The warnings and timings of one run."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field

import torch

from forestseg.errors import collect_warnings, warn
from forestseg.stages import Step


@dataclass
class Journal:
    """The warnings of one run and the seconds of each of its steps, for its summary."""

    show: Step = nullcontext
    warnings: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Show and time a step."""
        start = time.perf_counter()
        with self.show(name):
            yield
            _wait_for_gpus()
        self.timings[name] = round(self.timings.get(name, 0.0) + time.perf_counter() - start, 3)


def _wait_for_gpus() -> None:
    """Wait for each GPU that this process has used. Waiting for another would take memory on it."""
    if torch.cuda.is_initialized():
        for index in range(torch.cuda.device_count()):
            if torch.cuda.memory_reserved(index):
                torch.cuda.synchronize(index)


@contextmanager
def keep_journal(show: Step = nullcontext) -> Iterator[Journal]:
    """Note the block's warnings, and pass them on when it ends."""
    journal = Journal(show)
    try:
        with collect_warnings() as journal.warnings:
            yield journal
    finally:
        for message in journal.warnings:
            warn(message)
