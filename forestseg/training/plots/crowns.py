"""Train the arbiter of crowns."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from forestseg.segmentation.growing.arbiter import Arbiter
from forestseg.training.plots.crowded import Example

_RATE, _DECAY = 6e-3, 0.05
_EARLY_ROUNDS = 0.2  # weight of the verdicts before the last, which feed the rounds after them
# Real stands differ from simulated ones, so no one feature may be trusted too far.
_NOISE, _BIAS = 0.05, 0.08


def fit_arbiter(examples: Sequence[Example], steps: int, seed: int = 0) -> Arbiter:
    """Raise each tree's IoU, one stand a step."""
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        arbiter = Arbiter()
        optimiser = torch.optim.AdamW(arbiter.parameters(), _RATE, weight_decay=_DECAY)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, total_steps=steps, pct_start=0.15)
        for number in torch.randperm(steps).tolist():
            example = examples[number % len(examples)]
            features = example.claims.features
            features = features + _NOISE * torch.randn_like(features) + _BIAS * torch.randn(features.shape[2])
            optimiser.zero_grad()
            _loss(arbiter(replace(example.claims, features=features)), example).backward()
            torch.nn.utils.clip_grad_norm_(arbiter.parameters(), 1.0)
            optimiser.step()
            schedule.step()
    return arbiter.eval()


def _loss(verdicts: Tensor, example: Example) -> Tensor:
    """The IoU alone gives no gradient where the network is sure and wrong; the cross-entropy does."""
    # Weighing points by their true tree's size instead would teach small trees to rob large ones.
    weight = example.own * example.total[example.claims.tree[:, :1]].rsqrt()
    entropy = -(verdicts * weight).sum((1, 2)) / weight.sum()
    overlap = (example.iou(verdicts[-1].exp()) + 0.1).log().mean()
    return entropy[-1] + _EARLY_ROUNDS * entropy[:-1].mean() - overlap
