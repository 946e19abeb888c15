"""Where independent tasks run: in this process, or on the workers of a Dask cluster."""

import json
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

from forestseg.errors import UserError
from forestseg.jobs.runner import Runner
from forestseg.stages import Step

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_CONNECT_SECONDS = 15
# Each task is sized to a whole memory budget and a whole GPU, however many threads its worker has.
_ONE_AT_A_TIME = threading.Lock()


class Workers(Protocol):
    def map(
        self, task: Callable[[Runner, Item], Outcome], items: Sequence[Item], show: Step = nullcontext
    ) -> list[Outcome]:
        """Call `task(runner, item)` for each item; the outcomes are in the items' order."""


@contextmanager
def open_workers(runner: Runner) -> Iterator[Workers]:
    """The cluster at `tiling.scheduler`, or else this process."""
    address = runner.tiling.scheduler
    if address is None:
        yield _ThisProcess(runner)
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise UserError("tiling.scheduler needs Dask: install forestseg with its `cluster` extra.") from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UserError(
            f"No Dask scheduler answers at {address} ({error}): start one with `dask scheduler`, or leave "
            "tiling.scheduler out."
        ) from error
    with client:
        yield _Cluster(client, runner)


@dataclass(frozen=True)
class _ThisProcess:
    runner: Runner

    def map(
        self, task: Callable[[Runner, Item], Outcome], items: Sequence[Item], show: Step = nullcontext
    ) -> list[Outcome]:
        outcomes = []
        for done, item in enumerate(items):
            with show(f"{done} of {len(items)} done"):
                outcomes.append(task(self.runner, item))
        return outcomes


@dataclass(frozen=True)
class _Cluster:
    client: Any
    runner: Runner

    def map(
        self, task: Callable[[Runner, Item], Outcome], items: Sequence[Item], show: Step = nullcontext
    ) -> list[Outcome]:
        from distributed import KilledWorker, as_completed

        # A job on a worker runs its own tiles itself.
        config = json.dumps(
            {**self.runner.config, "tiling": {**self.runner.config["tiling"], "scheduler": None}}
        )
        with show("waiting for a Dask worker"):
            self.client.wait_for_workers(1)
        futures = [
            self.client.submit(_on_worker, task, config, self.runner.config_dir, item, pure=False)
            for item in items
        ]
        finished = as_completed(futures, loop=self.client.loop, with_results=True)
        outcomes = {}
        try:
            for done in range(len(items)):
                with show(f"{done} of {len(items)} done"):
                    future, outcomes[future.key] = next(finished)
        except KilledWorker as error:
            raise UserError(
                "Dask's workers keep dying on one task, most likely for lack of memory: set tiling.memory_gb "
                "below their memory limit."
            ) from error
        return [outcomes[future.key] for future in futures]


def _on_worker(
    task: Callable[[Runner, Item], Outcome], config: str, config_dir: Path | None, item: Item
) -> Outcome:
    with _ONE_AT_A_TIME:
        return task(Runner.from_resolved(json.loads(config), config_dir), item)
