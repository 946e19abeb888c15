"""One file for each tree, cut from a saved `points.laz` in bounded memory."""

from copy import deepcopy
from pathlib import Path

import laspy
import numpy as np

from forestseg.io.atomic import atomic_path

_CHUNK_POINTS = 1_000_000


def write_tree_files(points: Path, folder: Path) -> None:
    """Write the records of each tree, unchanged, as `tree_<id>.laz` in a new folder."""
    folder.mkdir()
    with laspy.open(points) as reader:
        header = reader.header
        # Records gather in plain files, since a plot can have more trees than a process can have open files.
        for chunk in reader.chunk_iterator(_CHUNK_POINTS):
            records = chunk.array[chunk.array["tree_id"].argsort(kind="stable")]
            ids, starts = np.unique(records["tree_id"], return_index=True)
            for tree, part in zip(ids, np.split(records, starts[1:]), strict=True):
                if tree > 0:
                    with (folder / f"tree_{tree}.raw").open("ab") as file:
                        file.write(part.tobytes())
    for raw in list(folder.iterdir()):
        packed = laspy.PackedPointRecord(np.fromfile(raw, header.point_format.dtype()), header.point_format)
        with atomic_path(raw.with_suffix(".laz")) as temporary:
            laspy.LasData(deepcopy(header), packed).write(temporary)
        raw.unlink()
