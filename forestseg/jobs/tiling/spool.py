"""Filling the store from the input files, and opening it again."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.frame import Frame
from forestseg.io.csv_writer import on_host
from forestseg.io.stream import Stream
from forestseg.jobs.tiling import shelf
from forestseg.jobs.tiling.plan import Box
from forestseg.jobs.tiling.store import POINTS, Store, field_column
from forestseg.ops.spatial.spacing import streamed_spacing

CHUNK_POINTS = 2_000_000


def read_chunks(stream: Stream) -> Iterator[PointCloud]:
    """The stream in the store's own chunks."""
    return stream.chunks(CHUNK_POINTS)


def fill_store(stream: Stream, folder: Path) -> Store:
    """Copy the stream into `folder`, unless an earlier run has."""
    if (folder / POINTS).exists():
        return open_store(folder)
    with shelf.whole_folder(folder / POINTS) as new:
        starts, boxes, fields = [0], [], list[str]()
        for number, chunk in enumerate(read_chunks(stream)):
            # As in `read`, the plot has the fields that all of its inputs have.
            fields = [name for name in (fields if number else chunk.fields) if name in chunk.fields]
            boxes.append(_put_chunk(chunk, fields, new / str(number)))
            starts.append(starts[-1] + len(chunk))

        def positions() -> Iterator[Tensor]:
            for number in range(len(boxes)):
                yield torch.from_numpy(np.stack([shelf.get(new / str(number), axis) for axis in "xyz"], 1))

        like = stream.sample
        notes = {
            "cloud": {
                "origin": like.origin,
                "crs": like.crs,
                "scanners": like.scanners,
                "intensity_range": like.intensity_range,
            },
            "frame": asdict(like.frame),
            "fields": fields,
            "starts": starts,
            "boxes": boxes,
            "spacing": streamed_spacing(positions, starts[-1]),
        }
        shelf.put_notes(new, notes)
    return open_store(folder)


def open_store(folder: Path) -> Store:
    """The store that `fill_store` made in `folder`."""
    notes = shelf.get_notes(folder / POINTS)
    template = PointCloud(torch.empty(0, 3, device="cpu"), frame=Frame(**notes["frame"]), **notes["cloud"])
    boxes = [Box(*sides) for sides in notes["boxes"]]
    return Store(folder, template, notes["fields"], notes["starts"], boxes, notes["spacing"])


def _put_chunk(chunk: PointCloud, fields: list[str], folder: Path) -> list[float]:
    """Save a chunk, and give the sides of a box around it."""
    folder.mkdir()
    xyz = on_host(chunk.xyz)
    row = xyz[:, 0].argsort()
    x, y, z = xyz.take(row, 0).T
    shelf.put(folder, x=x, y=y, z=z, row=row.astype(np.int32))
    shelf.put(folder, **{field_column(name): on_host(chunk.fields[name]) for name in fields})
    return [float(x[0]), float(x[-1]) + 1, float(y.min()), float(y.max()) + 1]
