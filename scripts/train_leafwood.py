"""Rebuild the shipped leaf/wood weights in checkpoints/ from the nine labelled trees.

python scripts/train_leafwood.py DATA              every model
python scripts/train_leafwood.py DATA pointnet     one of them
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from forestseg.config.compose import compose
from forestseg.errors import UserError
from forestseg.io.atomic import atomic_path
from forestseg.leafwood.checkpoint import FILE_NAME, SHIPPED
from forestseg.resources import checkpoint_dir
from forestseg.training.report import Report
from forestseg.training.run import train

# Nine trees are few, so each is shown in more forms than the model config asks for.
_MORE_TREES = "augment.copies=9 augment.bare_copies=3 simulated.trees=9 simulated.bare_trees=18"
RECIPES = {
    "default": f"model=default {_MORE_TREES} trainer.max_epochs=50",
    "lda": "model=lda",
    "kmeans": "model=kmeans",
    "decision_tree": "model=decision_tree",
    "pointnet": "model=pointnet trainer.max_epochs=12",
}


def follow_recipe(model: str, data: Path, folder: Path, *words: str) -> Report:
    """Run `forestseg train` on `data`/leafwood with a model's recipe and any further settings."""
    trees = ["data=files", f"data.root={data / 'leafwood'}", "trainer.enable_progress_bar=false"]
    return train(compose("train", [*trees, *RECIPES[model].split(), *words]), folder)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder that holds leafwood/")
    parser.add_argument("models", nargs="*", help=f"of {', '.join(SHIPPED)} (default: all)")
    parser.add_argument("-o", "--output", type=Path, default=checkpoint_dir(), help="folder of the weights")
    args = parser.parse_args(argv)
    if unknown := set(args.models) - set(SHIPPED):
        parser.error(f"{', '.join(sorted(unknown))}: choose from {', '.join(SHIPPED)}")
    for model in args.models or SHIPPED:
        started, path = time.process_time(), args.output / f"{model}.safetensors"
        with tempfile.TemporaryDirectory() as folder:
            follow_recipe(model, args.data, Path(folder), "split=none")
            with atomic_path(path) as temporary:
                temporary.write_bytes((Path(folder) / FILE_NAME).read_bytes())
        print(f"Wrote {path} after {time.process_time() - started:.0f} CPU-seconds")


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        sys.exit(f"error: {error}")
