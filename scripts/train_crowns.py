"""Rebuild checkpoints/crowns.safetensors, the network that settles contested crowns.

    python scripts/train_crowns.py

It learns from simulated stands alone, and takes about 20 minutes on one core.
"""

import argparse
from pathlib import Path

from forestseg.segmentation.growing.arbiter import save_arbiter
from forestseg.training.plots.crowded import crowded_example
from forestseg.training.plots.crowns import fit_arbiter

SHIPPED = Path(__file__).resolve().parents[1] / "checkpoints" / "crowns.safetensors"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("-o", "--output", type=Path, default=SHIPPED)
    parser.add_argument("--stands", type=int, default=150)
    parser.add_argument("--steps", type=int, default=2400)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    examples = [crowded_example(args.seed * args.stands + number) for number in range(args.stands)]
    save_arbiter(fit_arbiter(examples, args.steps, args.seed), args.output)


if __name__ == "__main__":
    main()
