"""`kinds=network`: a small graph network over the pieces of a plot, from fine to coarse and back."""

from pathlib import Path

import torch
from torch import Tensor, nn

from forestseg.io.weights import load_network, save_network
from forestseg.kinds.pieces import FEATURES, MESSAGES, Level, Pieces, describe
from forestseg.ops.chunks import map_chunks
from forestseg.ops.graphs.components import connected_components
from forestseg.ops.segment import segment_max, segment_mean, segment_min
from forestseg.scene import BUILT, STEM, Plot

SHIPPED = "kinds"
CLASSES = BUILT + 1  # 0 is the ground
_LEVELS = 4
# The mean chance at which an object is built: one that comes this near the ground, and any other.
_STANDING, _SURE, _SURE_ALOFT = 1.0, 0.75, 0.9
_RIM = 0.3  # an object's top


class KindNet(nn.Module):
    """Each level hears from the one below, passes messages among its nodes, then hears from the one above.

    The pieces, which are by far the most nodes, get half the `width` and one round each way.
    """

    def __init__(self, width: int = 48, rounds: int = 2) -> None:
        super().__init__()
        self.sizes = {"width": width, "rounds": rounds}
        widths = [width // 2] + [width] * (_LEVELS - 1)
        counts = [1] + [rounds] * (_LEVELS - 1)
        self.embed = nn.ModuleList(
            nn.Sequential(nn.Linear(len(FEATURES) + below, own), nn.ReLU(), nn.Linear(own, own))
            for below, own in zip([0, *widths], widths, strict=False)
        )
        self.up = nn.ModuleList(
            nn.ModuleList(_Round(own) for _ in range(count))
            for own, count in zip(widths, counts, strict=True)
        )
        self.hand_down = nn.ModuleList(nn.Linear(width, own) for own in widths[:-1])
        self.down = nn.ModuleList(_Round(own) for own in widths[:-1])
        self.score = nn.Linear(widths[0], CLASSES)

    def forward(self, pieces: Pieces) -> Tensor:
        """(P, CLASSES) logits."""
        states: list[Tensor] = []
        for level, embed, rounds in zip(pieces.levels, self.embed, self.up, strict=True):
            below = [segment_mean(states[-1], level.member, len(level))] if states else []
            state = embed(torch.cat([level.features.to(self.score.weight.dtype), *below], 1))
            for update in rounds:  # type: ignore[attr-defined]
                state = update(state, level)
            states.append(state)
        for number in reversed(range(_LEVELS - 1)):
            above = self.hand_down[number](states.pop()).index_select(0, pieces.levels[number + 1].member)
            states[-1] = self.down[number](states[-1] + above, pieces.levels[number])
        return self.score(states[0])


class _Round(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.own, self.heard = nn.Linear(width, width), nn.Linear(MESSAGES * width, width, bias=False)
        self.out = nn.Linear(width, width)

    def forward(self, state: Tensor, level: Level) -> Tensor:
        k, width = level.neighbours.shape[1], state.shape[1]

        def update(rows: slice) -> Tensor:
            near = state.index_select(0, level.neighbours[rows].flatten()).view(-1, k, width)
            heard = torch.bmm(level.weights[rows].to(near.dtype), near).flatten(1)
            return state[rows] + self.out((self.own(state[rows]) + self.heard(heard)).relu_())

        if torch.is_grad_enabled():  # Each chunk's gradient would be as large as the whole.
            return update(slice(None))
        return torch.cat(map_chunks(update, len(state), 8 * k * width, state.device))


class LearnedKinds(nn.Module):
    """Give each point the kind that the network finds likeliest for its piece.

    Args:
        checkpoint: `kinds` (shipped), or the folder or weights of `forestseg train task=kinds`.
    """

    advises = True  # the segmenter, through `Plot.kind`

    def __init__(self, checkpoint: str = SHIPPED) -> None:
        super().__init__()
        self.network = load_kinds(checkpoint)

    def forward(self, plot: Plot) -> Tensor:
        pieces = describe(plot)
        chance = self.network(pieces).softmax(1)
        kind = torch.where(_built(pieces.levels[0], chance), BUILT, chance[:, :BUILT].argmax(1))
        return kind.to(torch.uint8).index_select(0, pieces.member)


def _built(level: Level, chance: Tensor) -> Tensor:
    """(P,) bool: the objects that are built beyond doubt, since a mistake takes limbs from a tree."""
    kind = chance.argmax(1)
    built = kind == BUILT
    source, slot = (built[:, None] & built[level.neighbours]).nonzero().unbind(1)
    thing = connected_components(source, level.neighbours[source, slot], len(level))
    sure = segment_mean(chance[:, BUILT], thing, len(level))
    stands = segment_min(level.height, thing, len(level)) < _STANDING
    # What a stem stands on is that stem's foot, however wide.
    rim = level.height > segment_max(level.height, thing, len(level))[thing] - _RIM
    under_stem = (kind == STEM)[level.neighbours[rim]].any(1)
    carries = segment_mean(under_stem.float(), thing[rim], len(level)) > 0.5
    return built & ~carries[thing] & (sure > torch.where(stands, _SURE, _SURE_ALOFT))[thing]


def save_kinds(network: KindNet, path: Path) -> None:
    """Write the weights and the network's size as one safetensors file."""
    save_network(network, network.sizes, "forestseg_kinds", path)


def load_kinds(checkpoint: str) -> KindNet:
    """Read the shipped weights, a training run's folder, or a file that `save_kinds` wrote."""
    return load_network(KindNet, "forestseg_kinds", checkpoint, SHIPPED, "kinds.checkpoint")
