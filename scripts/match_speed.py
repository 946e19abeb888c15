"""Print how long `forestseg match` takes, from start to exit, for two simulated maps of 5,000 trees."""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
from match_accuracy import MISSING, forest, remeasured
from pages import table

from forestseg.frame import Frame
from forestseg.survey.matching.stem_map import SIZES

TREES = 5000


def match_speed() -> str:
    random = np.random.default_rng(0)
    scan, number, field, tallied = remeasured(forest(round(TREES / (1 - MISSING)), random), random)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        summary = {"format_version": 1, "crs": None, "frame": asdict(Frame()), "origin_m": [0, 0, 0]}
        (folder / "summary.json").write_text(json.dumps(summary))
        for name, stems, ids in (("trees.csv", scan, number), ("field.csv", field, tallied)):
            trees = pd.DataFrame({"tree_id": ids, "x": stems.position.real, "y": stems.position.imag})
            trees[list(SIZES)] = np.exp(stems.sizes)
            trees.round(2).to_csv(folder / name, index=False)
        start = time.perf_counter()
        words = ["match", folder, folder / "field.csv", "-o", folder / "match"]
        subprocess.run([sys.executable, "-m", "forestseg", *words], check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - start
        pairs = pd.read_csv(folder / "match" / "pairs.csv").query("status == 'paired'")
    right = (pairs["tree_id"] == pairs["other_id"]).mean()
    row = [f"{len(scan):,} and {len(field):,}", f"{len(pairs):,}", f"{right:.1%}", f"{seconds:.1f} s"]
    return table(["trees (simulated)", "pairs", "right", "time of the command"], [row])


if __name__ == "__main__":
    print(match_speed())
