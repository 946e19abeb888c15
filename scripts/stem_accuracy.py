"""Print how terrain and DBH stand up to the hard cases, and how many trees of real scans get a DBH.

python scripts/stem_accuracy.py DATA
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from pages import table

import forestseg

CASES = ("mirror_under_ground", "steep_ridge", "no_ground", "noisy_thicket", "close_stems")
SCANS = ("scans/mobile_slope", "scans/single_scan_raw", "real/slope_stand")
TALL = 15.0  # metres: in these scans, the trees of the canopy


def inventory(path: Path) -> pd.DataFrame:
    return forestseg.run(path, ["leafwood=none", "volume=none"]).tables["trees"]


def case_row(data: Path, name: str) -> list[str]:
    """Each true tree against the found one whose foot is nearest."""
    truth, found = pd.read_csv(data / "cases" / f"{name}.csv"), inventory(data / "cases" / f"{name}.laz")
    apart = np.linalg.norm(truth[["x", "y"]].to_numpy()[:, None] - found[["x", "y"]].to_numpy(), axis=2)
    error = (found.iloc[apart.argmin(1)].reset_index()[["dbh_cm", "height_m"]] - truth).abs()
    worst = f"{error.dbh_cm.max():.1f}", f"{error.height_m.max():.2f}"
    return [name, f"{len(found)} of {len(truth)}", str(error.dbh_cm.isna().sum()), *worst]


def scan_row(data: Path, name: str) -> list[str]:
    found = inventory(data / f"{name}.laz")
    measured = [f"{part.dbh_cm.count()} of {len(part)}" for part in (found, found[found.height_m >= TALL])]
    words = found["flags"].fillna("").str.split(";").explode().value_counts().drop("", errors="ignore")
    return [name, *measured, ", ".join(f"`{word}` {count}" for word, count in words.items())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    warnings.simplefilter("ignore", forestseg.ForestsegWarning)
    header = ["generated case", "trees", "without a DBH", "worst DBH (cm)", "worst height (m)"]
    print(table(header, [case_row(data, name) for name in CASES]), end="\n\n", flush=True)
    header = ["real scan", "with a DBH", f"of those over {TALL:g} m", "flags"]
    print(table(header, [scan_row(data, name) for name in SCANS]))


if __name__ == "__main__":
    main()
