"""The scores of a task on plots."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from forestseg.training.plots.task import Task
from forestseg.training.report import Report, read_scores


@dataclass
class PlotReport(Report):
    """The tally of each plot that was validated or tested on, with its name.

    Attributes:
        trained_on: a digest of each of the user's plots that the weights have seen.
    """

    task: Task = field(kw_only=True)
    trained_on: list[str] = field(default_factory=list)

    def table(self, role: str) -> list[dict[str, Any]]:
        """A row for each plot, then `overall` on their pooled tallies."""
        scored = sorted(getattr(self, role), key=lambda pair: pair[0])
        if scored:
            scored.append(("overall", torch.stack([tally for _, tally in scored]).sum(0)))
        return [{"plot": name, **self.task.scores(tally)} for name, tally in scored]

    def figures(self) -> dict[str, float]:
        """`val_miou` and `test_miou`, over all plots."""
        tables = {"val": self.table("validation"), "test": self.table("test")}
        return {f"{prefix}_miou": rows[-1]["miou"] for prefix, rows in tables.items() if rows}

    @property
    def setting(self) -> str:
        return self.task.setting

    def overview(self) -> dict[str, list[dict[str, Any]]]:
        return self._tables_without("_recall", "_precision")

    def notes(self) -> dict[str, Any]:
        roles = {"validation": self.validation, "test": self.test}
        tallies = {role: [[name, tally.tolist()] for name, tally in pairs] for role, pairs in roles.items()}
        return {"trained_on": self.trained_on, "tallies": tallies}

    @classmethod
    def saved(cls, folder: Path, task: Task) -> "PlotReport":
        saved = read_scores(folder)
        validation, test = (
            [(name, torch.tensor(tally, dtype=torch.float64)) for name, tally in saved["tallies"][role]]
            for role in ("validation", "test")
        )
        return cls(validation, test, saved["trained_on"], task=task)
