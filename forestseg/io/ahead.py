"""Decompress a LAZ file in another process, while this one loads PyTorch or works on the plot before.

A thread would not do, as lazrs holds Python's global lock. The other process only ever saves time: if
anything goes wrong in it, the file is read in the usual way, with the usual errors.
"""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from io import BufferedReader
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

_LEAST_FILE_BYTES = 4 << 20  # a smaller file is read before a process has started
_MOST_RECORD_BYTES = 512 << 20  # they wait outside the memory budget

_queue: ContextVar["_Queue | None"] = ContextVar("forestseg_read_ahead", default=None)


@contextmanager
def reading_ahead(paths: Sequence[Path]) -> Iterator[None]:
    """Keep the next of these files ready, for a block that reads them in this order."""
    queue = _Queue([path.absolute() for path in paths if _is_worth_it(path)])
    token = _queue.set(queue)
    try:
        queue.begin(0)
        yield
    finally:
        _queue.reset(token)
        queue.stop()


def records_read_ahead(path: Path, count: int, dtype: "np.dtype") -> "np.ndarray | None":
    """The file's packed points, if they are ready or on their way."""
    queue = _queue.get()
    return (
        None
        if queue is None or path.absolute() not in queue.paths
        else queue.take(path.absolute(), count, dtype)
    )


class _Queue:
    def __init__(self, paths: list[Path]) -> None:
        self.paths = paths
        self._running: dict[Path, subprocess.Popen[bytes]] = {}

    def begin(self, number: int) -> None:
        self.stop()
        for path in self.paths[number : number + 1]:
            # -P keeps the working directory, which may hold anything, off the path of imports.
            command = [sys.executable, "-P", "-m", __name__, str(path)]
            with suppress(OSError):
                self._running[path] = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
                )

    def take(self, path: Path, count: int, dtype: "np.dtype") -> "np.ndarray | None":
        import numpy as np

        records = None
        if (process := self._running.get(path)) is not None:
            assert isinstance(process.stdout, BufferedReader)
            data = np.empty(count * dtype.itemsize, np.uint8)
            if process.stdout.readinto(data.data) == len(data) and not process.stdout.read(1):
                records = data.view(dtype)
        self.begin(self.paths.index(path) + 1)
        return records

    def stop(self) -> None:
        while self._running:
            with self._running.popitem()[1] as process:
                process.kill()


def _is_worth_it(path: Path) -> bool:
    return path.suffix.lower() == ".laz" and os.path.isfile(path) and path.stat().st_size >= _LEAST_FILE_BYTES


def _hand_over(path: Path) -> None:
    import laspy

    with laspy.open(path, read_evlrs=False) as reader:
        if reader.header.point_count * reader.header.point_format.size <= _MOST_RECORD_BYTES:
            sys.stdout.buffer.write(reader.read_points(-1).array.view("u1").data)


if __name__ == "__main__":
    _hand_over(Path(sys.argv[1]))
