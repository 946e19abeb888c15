"""Grow and sample in one call."""

from collections.abc import Sequence

from forestseg.simulate.forest import grow_plot, grow_tree
from forestseg.simulate.habits import TreeSpec
from forestseg.simulate.sampling import Simulation, sample


def simulate_plot(
    kind: str = "conifer",
    *,
    seed: int = 0,
    size: float = 20.0,
    spacing: float = 0.03,
    trees: int | Sequence[TreeSpec] | None = None,
    slope_deg: float = 5.0,
    bumpiness: float = 0.1,
    shrubs: int | None = None,
    noise: float = 0.003,
    strays: int = 0,
    ground: bool = True,
    origin: Sequence[float] = (0.0, 0.0, 0.0),
) -> Simulation:
    """A plot and its truth. The arguments are those of `grow_plot` and of `sample`."""
    forest = grow_plot(
        kind,
        seed=seed,
        size=size,
        trees=trees,
        slope_deg=slope_deg,
        bumpiness=bumpiness,
        shrubs=shrubs,
        origin=origin,
    )
    return sample(forest, spacing, noise=noise, strays=strays, ground=ground)


def simulate_tree(
    spec: TreeSpec | str = "broadleaf", *, seed: int = 0, spacing: float = 0.02, noise: float = 0.002
) -> Simulation:
    """One tree without ground, given as a `TreeSpec` or by its kind, and its truth."""
    return sample(grow_tree(spec, seed=seed), spacing, noise=noise)
