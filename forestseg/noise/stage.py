"""The stage that sets noise aside."""

from forestseg.noise.isolated import far_points
from forestseg.stages import Found, State


def mark_noise(state: State) -> Found:
    """Gives `_noise`: the points that no later stage sees."""
    find_noise = far_points if state.methods.noise is None else state.methods.noise
    strays = find_noise(state.cloud, state.spacing).bool()
    # A handful of points would all be strays, which leaves nothing for them to be strays from.
    return Found({"_noise": strays & ~strays.all()})
