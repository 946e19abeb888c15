"""The scores of a training run or an evaluation, in memory and on disk."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from forestseg.errors import UserError
from forestseg.io import atomic_path, write_table
from forestseg.metrics.leafwood import mean_scores, score_table
from forestseg.versions import check_format_version

FORMAT_VERSION = 1
SCORES = "scores.json"
_KINDS = ("leaf", "wood")


@dataclass
class Report:
    """The confusion matrix of each tree that was validated or tested on, with its name."""

    validation: list[tuple[str, Tensor]] = field(default_factory=list)
    test: list[tuple[str, Tensor]] = field(default_factory=list)

    def table(self, role: str) -> list[dict[str, Any]]:
        """The rows of `score_table` for `validation` or `test`; none if no tree had that role."""
        scored = sorted(getattr(self, role), key=lambda pair: pair[0])
        return score_table([name for name, _ in scored], [matrix for _, matrix in scored]) if scored else []

    def figures(self) -> dict[str, float]:
        """`val_accuracy`, `val_miou`, `test_accuracy` and `test_miou`, as means over the trees."""
        figures: dict[str, float] = {}
        for prefix, scored in (("val", self.validation), ("test", self.test)):
            if scored:
                means = mean_scores([matrix for _, matrix in scored])
                figures |= {f"{prefix}_{name}": means[name] for name in ("accuracy", "miou")}
        return figures

    @property
    def setting(self) -> str:
        """The key of `forestseg run` that takes the model."""
        return "leafwood.checkpoint"

    def overview(self) -> dict[str, list[dict[str, Any]]]:
        """The tables for a terminal, by title."""
        tables = self._tables_without("_as_")
        if rows := self.table("test") or self.table("validation"):
            tables["Points of all those trees"] = [
                {"true": a, **{f"called {b}": rows[-1][f"{a}_as_{b}"] for b in _KINDS}} for a in _KINDS
            ]
        return tables

    def _tables_without(self, *parts: str) -> dict[str, list[dict[str, Any]]]:
        """Each role's table, less the columns whose names hold one of the parts."""
        return {
            role.capitalize(): [
                {k: v for k, v in row.items() if not any(p in k for p in parts)} for row in rows
            ]
            for role in ("validation", "test")
            if (rows := self.table(role))
        }

    def notes(self) -> dict[str, Any]:
        """What else goes into `scores.json`."""
        return {}

    def save(self, folder: Path) -> None:
        """Write `scores.csv` and, last of all, `scores.json`."""
        tables = {role: self.table(role) for role in ("validation", "test")}
        rows = [{"split": role, **row} for role, table in tables.items() for row in table]
        if rows:
            write_table(
                folder / "scores.csv", {name: [row.get(name, math.nan) for row in rows] for name in rows[0]}
            )
        plain = {
            role: [{name: None if value != value else value for name, value in row.items()} for row in table]
            for role, table in tables.items()
        }
        with atomic_path(folder / SCORES) as temporary:
            temporary.write_text(
                json.dumps({"format_version": FORMAT_VERSION, **plain, **self.notes()}, indent=1) + "\n"
            )

    @classmethod
    def load(cls, folder: Path) -> "Report":
        saved = read_scores(folder)

        def matrices(role: str) -> list[tuple[str, Tensor]]:
            rows = saved[role][:-2]  # without the mean and the overall row
            return [
                (row["tree"], torch.tensor([[row[f"{a}_as_{b}"] for b in _KINDS] for a in _KINDS]))
                for row in rows
            ]

        return cls(matrices("validation"), matrices("test"))


def read_scores(folder: Path) -> dict[str, Any]:
    """The content of a folder's `scores.json`."""
    try:
        saved = json.loads((folder / SCORES).read_bytes())
    except ValueError as error:
        raise UserError(f"{folder / SCORES} is damaged: delete it to score that run again.") from error
    check_format_version(saved.get("format_version"), FORMAT_VERSION, folder / SCORES)
    return saved
