"""`task=kinds`: teach the network that says what each point is."""

from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor, nn

from forestseg.errors import UserError
from forestseg.kinds.network import SHIPPED, KindNet, load_kinds, save_kinds
from forestseg.kinds.pieces import Level, Pieces, describe
from forestseg.scene import Plot
from forestseg.training.plots.task import KINDS, Example, Task


class KindTask(Task):
    """Cross-entropy on the pieces, each of which counts once however many points it has.

    A label that leaves several kinds open is met by any of them, and scored as the first.

    Args:
        weights: of each kind in the loss, by name; 1 if not given.
    """

    shipped, setting, labels, describer = SHIPPED, "kinds.checkpoint", "true_kinds", describe
    needs = "enough labelled points"

    def __init__(
        self,
        width: int = 48,
        rounds: int = 2,
        noise: float = 0.0,
        bias: float = 0.0,
        weights: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(width, rounds, noise, bias)
        weights = weights or {}
        for name, weight in weights.items():
            if name not in KINDS or not isinstance(weight, int | float) or not weight > 0:
                raise UserError(f"network.weights takes a number above 0 for each of {', '.join(KINDS)}.")
        self.weights = [float(weights.get(name, 1)) for name in KINDS]

    def network(self, checkpoint: str | None) -> KindNet:
        return KindNet(self.width, self.rounds) if checkpoint is None else load_kinds(checkpoint)

    def save(self, network: KindNet, path: Path) -> None:
        save_kinds(network, path)

    def example(self, plot: Plot) -> Example | None:
        """With S different labels: the (S, 6) kinds that each `allows`, and their (P, S) `points`."""
        bits = plot.cloud.fields["true_kinds"].long()
        labels, label = bits[bits > 0].unique(return_inverse=True)
        if not len(labels):
            return None
        pieces = describe(plot)
        cell = pieces.member[bits > 0] * len(labels) + label
        points = torch.bincount(cell, minlength=len(pieces.levels[0]) * len(labels)).view(-1, len(labels))
        levels = [dict(vars(level)) for level in pieces.levels]
        levels[0]["member"] = cell.new_zeros(0)  # the points themselves are not needed again
        allows = (labels[:, None] >> torch.arange(len(KINDS), device=bits.device)) % 2 == 1
        return {"levels": levels, "allows": allows, "points": points}

    def loss(self, network: nn.Module, example: Example) -> Tensor:
        allows, points = example["allows"], example["points"]
        chance = _logits(network, example).float().log_softmax(1)
        met = chance[:, None].masked_fill(~allows, -torch.inf).logsumexp(2)
        weight = (
            points / points.sum(1, keepdim=True).clamp(min=1) * met.new_tensor(self.weights)[_first(allows)]
        )
        return -(met * weight).sum() / weight.sum()

    def tally(self, network: nn.Module, example: Example) -> Tensor:
        """(6, 6) points, by true kind and by the kind that they were called."""
        called, true = _logits(network, example).argmax(1), _first(example["allows"])
        called = torch.where(example["allows"].T[called], true, called[:, None])
        cell, points = (true * len(KINDS) + called).flatten(), example["points"].flatten()
        return points.new_zeros(len(KINDS) ** 2).index_add_(0, cell, points).view(len(KINDS), -1)

    def scores(self, tally: Tensor) -> dict[str, float]:
        """The mIoU is over the kinds that the truth has."""
        hits, true, called = tally.diagonal().double(), tally.sum(1), tally.sum(0)
        iou = (hits / (true + called - hits)).masked_fill(true == 0, torch.nan)
        scores = {"accuracy": float(hits.sum() / true.sum()), "miou": float(iou.nanmean())}
        for name, values in (("iou", iou), ("recall", hits / true), ("precision", hits / called)):
            scores |= {f"{kind}_{name}": value for kind, value in zip(KINDS, values.tolist(), strict=True)}
        return scores


def _logits(network: nn.Module, example: Example) -> Tensor:
    return network(Pieces(tuple(Level(**level) for level in example["levels"])))


def _first(allows: Tensor) -> Tensor:
    return allows.int().argmax(1)
