"""The Point Cloud Library's PCD, through pypcd4."""

import struct
from pathlib import Path

import numpy as np
from pypcd4 import MetaData, PointCloud

from forestseg.io.delimited.encoding import open_body, read_header
from forestseg.io.limits import require_memory
from forestseg.io.options import ReadOptions
from forestseg.io.stored_points import Part, blame_file, damaged, require_points

# LZF packs at most 264 bytes into 3.
_BEST_COMPRESSION = 88
_MAX_VALUES = 2000
# What pypcd4 renames the padding field "_" to.
_PADDING = "#$%&~~"


def read_pcd(path: Path, options: ReadOptions) -> list[Part]:
    """An organised cloud gets its rows and columns; its viewpoint, or one that is set, is the scanner."""
    header = read_header(path, "DATA")
    lines, start = header.lines, header.size
    entries = {words[0]: words[1:] for line in lines if (words := line.split())}
    with blame_file(path):
        stated = [line for line in lines if not line.startswith(("VERSION", "VIEWPOINT"))]
        ones = " ".join("1" for _ in entries.get("FIELDS", ()))
        metadata = MetaData.parse_header([f"COUNT {ones}", *stated])
        viewpoint = np.array(entries.get("VIEWPOINT", [0, 0, 0])[:3], np.float64).reshape(1, 3)
        if sum(metadata.count) > _MAX_VALUES or not np.isfinite(viewpoint).all():
            raise damaged(path, "its header is not that of a point cloud")
        dtype = metadata.build_dtype()
    if metadata.data.value == "ascii":
        from forestseg.io.delimited.number_rows import read_typed_rows

        with open_body(path, header) as text:
            arrays = read_typed_rows(path, text, dtype, metadata.points, len(lines) + 1)
    else:
        _check_size(path, start, metadata, dtype.itemsize)
        with blame_file(path):
            records = PointCloud.from_path(path).pc_data
        arrays = dict(
            zip(dtype.names or (), (records[name] for name in records.dtype.names or ()), strict=True)
        )
    arrays = {name: values for name, values in arrays.items() if not name.startswith(_PADDING)}
    for name in ("rgb", "rgba"):
        if name in arrays and dtype[name].itemsize == 4:
            with np.errstate(over="ignore", invalid="ignore"):
                packed = arrays.pop(name).astype(dtype[name]).view(np.uint32)
            shifts = {"red": 16, "green": 8, "blue": 0} | ({"alpha": 24} if name == "rgba" else {})
            arrays |= {colour: (packed >> shift).astype(np.uint8) for colour, shift in shifts.items()}
    organised = (
        min(metadata.width, metadata.height) > 1 and metadata.width * metadata.height == metadata.points
    )
    if organised:
        arrays["scan_row"], arrays["scan_column"] = np.divmod(
            np.arange(metadata.points, dtype="i4"), metadata.width
        )
    scanners = viewpoint if organised or viewpoint.any() else None
    return [
        Part.from_arrays(path, f"PCD, {metadata.data.value.replace('_', ' ')}", arrays, scanners=scanners)
    ]


def _check_size(path: Path, start: int, metadata: MetaData, record_bytes: int) -> None:
    left = path.stat().st_size - start
    if metadata.data.value != "binary" and metadata.points:
        with path.open("rb") as stream:
            stream.seek(start)
            packed, unpacked = struct.unpack("<II", stream.read(8).ljust(8, b"\xff"))
        if packed > left - 8 or unpacked > _BEST_COMPRESSION * packed:
            raise damaged(path, "it ends before its compressed points do")
        left = unpacked
    require_points(path, metadata.points, left // max(record_bytes, 1))
    require_memory(path, metadata.points, 2 * record_bytes)
