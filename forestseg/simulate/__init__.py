"""Seeded forests whose truth is known: grow one, then sample or scan it."""

from forestseg.simulate.forest import Forest, grow_plot, grow_tree
from forestseg.simulate.habits import TreeSpec
from forestseg.simulate.plots import simulate_plot, simulate_tree
from forestseg.simulate.sampling import Simulation, sample

__all__ = [
    "Forest",
    "Simulation",
    "TreeSpec",
    "grow_plot",
    "grow_tree",
    "sample",
    "simulate_plot",
    "simulate_tree",
]
