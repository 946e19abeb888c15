"""Time TreeQSM's Python port with its automatic settings. `benchmark.py` runs this in the peer's environment.

python treeqsm_peer.py TIMES.json CLOUD.laz ...
"""

import json
import os
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Any

peer, steps = import_module("PyTLidar"), import_module("PyTLidar.treeqsm")


def modelling_seconds(path: Path) -> dict[str, float]:
    """On the clock and on the processor, without reading the cloud and without the `tree_data` summary."""
    clocks = {"wall": time.perf_counter, "cpu": time.process_time}
    spent, summarise = dict.fromkeys(clocks, 0.0), steps.tree_data

    def count(sign: int) -> None:
        for name, clock in clocks.items():
            spent[name] += sign * clock()

    def untimed(*arguments: Any, **options: Any) -> Any:
        count(+1)
        summary = summarise(*arguments, **options)
        count(-1)
        return summary

    points = peer.centre(peer.load_cloud(str(path)))
    inputs = peer.build_inputs(points, n_patchdiam=(1, 1, 1), names=[path.stem], savepdf=0)[0]
    inputs |= dict.fromkeys(("plot", "savemat", "savetxt", "disp"), 0)
    steps.tree_data = untimed  # type: ignore[attr-defined]
    count(-1)
    peer.run_qsm(points, inputs)
    count(+1)
    steps.tree_data = summarise  # type: ignore[attr-defined]
    return spent


if __name__ == "__main__":
    out, *clouds = (Path(word).absolute() for word in sys.argv[1:])
    os.chdir(out.parent)  # for whatever the peer saves
    modelling_seconds(min(clouds, key=lambda path: path.stat().st_size))  # compiles its kernels
    out.write_text(json.dumps([modelling_seconds(path) for path in clouds]))
