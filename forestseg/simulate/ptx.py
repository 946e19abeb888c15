"""Write simulated scans as PTX."""

from collections.abc import Sequence
from os import PathLike

import numpy as np

from forestseg.simulate.scanner import Scan

_NO_RETURN = "0 0 0 0.5\n"
_LINES = 200_000


def write_ptx(path: str | PathLike[str], scans: Sequence[Scan], registered: bool = True) -> None:
    """Write each scan's full grid, column by column, in its own frame, with intensity from 0 to 1.

    The headers hold the scanners' poses if `registered`, and otherwise the identity, as a raw scan's does.
    """
    with open(path, "w", encoding="ascii", newline="\n") as file:
        for scan in scans:
            (rows, columns), fields = scan.shape, scan.cloud.fields
            pose = scan.pose if registered else np.eye(4)
            file.write(f"{columns}\n{rows}\n")
            np.savetxt(file, pose.T[[3, 0, 1, 2], :3], "%.9f")
            np.savetxt(file, pose.T, "%.9f")
            ray = fields["scan_column"].numpy() * rows + fields["scan_row"].numpy()
            values = np.column_stack([scan.local, fields["intensity"].numpy() / 255])
            for first in range(0, rows * columns, _LINES):
                lines = np.full(min(_LINES, rows * columns - first), _NO_RETURN, object)
                start, stop = np.searchsorted(ray, [first, first + _LINES])
                lines[ray[start:stop] - first] = "%.4f %.4f %.4f %.5f\n"
                file.write("".join(lines) % tuple(values[start:stop].ravel().tolist()))
