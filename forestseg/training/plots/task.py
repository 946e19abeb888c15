"""What a network that learns from whole plots must say of itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor, nn

from forestseg.errors import UserError
from forestseg.leafwood.component import require_counts
from forestseg.scene import Plot

KINDS = ("ground", "stem", "crown", "undergrowth", "log", "built")
"""In the order of their numbers in `forestseg.scene`."""

Example = dict[str, Any]
"""Tensors and numbers, in dicts and lists. Tensors under the name `features` are jittered in training."""


class Task(ABC):
    """A network, and how it learns from a plot whose cloud has two fields of labels.

    In `true_kinds`, bit k is set if the point may be of kind k: none if it is unlabelled, and several if its
    label leaves that open. `true_tree` is 0 for no tree.

    Args:
        width, rounds: of the network.
        noise, bias: spread of what is added to each feature in training, at each node and in each example.
            Real plots differ from those trained on, so no one feature may be trusted too far.
    """

    shipped: ClassVar[str]
    setting: ClassVar[str]
    """The key of `forestseg run` that takes the weights."""
    labels: ClassVar[str]
    """The field of labels that it cannot do without."""
    needs: ClassVar[str]
    """What a plot must hold to give an example, in words."""
    describer: ClassVar[Callable[..., Any]]
    """Computes the features. Cached examples are made again when its module's source changes."""

    def __init__(self, width: int, rounds: int, noise: float = 0.0, bias: float = 0.0) -> None:
        require_counts("network", 2, width=width)
        require_counts("network", rounds=rounds)
        if min(noise, bias) < 0:
            raise UserError("network.noise and network.bias must not be negative.")
        self.width, self.rounds, self.noise, self.bias = width, rounds, noise, bias

    @abstractmethod
    def network(self, checkpoint: str | None) -> nn.Module:
        """The saved network, with its own size; or without a checkpoint, a new one."""

    @abstractmethod
    def save(self, network: Any, path: Path) -> None: ...

    @abstractmethod
    def example(self, plot: Plot) -> Example | None:
        """The network's input and the truth; None if there is nothing to learn from."""

    @abstractmethod
    def loss(self, network: nn.Module, example: Example) -> Tensor: ...

    @abstractmethod
    def tally(self, network: nn.Module, example: Example) -> Tensor:
        """Counts that can be added up over examples."""

    @abstractmethod
    def scores(self, tally: Tensor) -> dict[str, float]:
        """Figures by name. The epoch with the highest `miou` is kept."""
