"""The settings of gradient descent."""

from dataclasses import dataclass

from forestseg.errors import UserError, require_positive
from forestseg.leafwood.component import require_counts

# The learning rate rises over this share of the steps, holds, and falls to zero over the last share.
_WARM_UP, _COOL_DOWN = 0.05, 0.7


@dataclass(frozen=True)
class Schedule:
    """How a network is trained, with AdamW. The number of epochs is the trainer's `max_epochs`.

    Attributes:
        steps: in an epoch, for each process.
        patches: in a step.
        patch_size: voxels in a patch, roughly.
        patience: stop after that many epochs without a better validation mIoU; None never stops early.
    """

    learning_rate: float = 0.006
    weight_decay: float = 0.05
    steps: int = 100
    patches: int = 12
    patch_size: int = 256
    patience: int | None = None

    def __post_init__(self) -> None:
        require_positive("schedule", learning_rate=self.learning_rate, patience=self.patience)
        require_counts("schedule", steps=self.steps, patches=self.patches)
        require_counts("schedule", 128, patch_size=self.patch_size)
        if self.weight_decay < 0:
            raise UserError(f"schedule.weight_decay must not be negative, but is {self.weight_decay}.")


def rate_factor(step: int, total: int) -> float:
    """The share of the full learning rate at a step."""
    return max(0.0, min((step + 1) / (_WARM_UP * total), 1.0, (1 - step / total) / _COOL_DOWN))
