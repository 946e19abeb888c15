"""The stage that sets noise aside."""

from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.errors import warn
from forestseg.noise.isolated import far_points
from forestseg.stages import Found, State
from forestseg.stages.state import rows_of

# Where more of the points than this are flagged, their classes may not be those of LAS.
_MANY_FLAGGED = 0.1


def mark_noise(state: State) -> Found:
    """Gives `_noise`: the points that no later stage sees."""
    flagged = _flagged(state)
    if flagged is None:
        return Found({"_noise": _strays(state, state.cloud)})
    rows = rows_of(~flagged)
    return Found({"_noise": flagged.index_copy(0, rows, _strays(state, state.cloud.select(rows)))})


def _flagged(state: State) -> Tensor | None:
    """(N,) bool for the points that the file itself rules out, or None if there are none."""
    if state.methods["exclude"] is None:
        return None
    flagged = state.methods["exclude"](state.cloud).bool()
    count = int(flagged.sum())
    if count == len(flagged):
        warn("The file marks every point as noise or withheld, so those marks were ignored.")
        return None
    if count > _MANY_FLAGGED * len(flagged):
        warn(
            f"The file marks {count / len(flagged):.0%} of the points as noise or withheld, and they were "
            "left out. If its classes mean something else, set exclude=none."
        )
    return flagged if count else None


def _strays(state: State, cloud: PointCloud) -> Tensor:
    find_noise = far_points if state.methods.noise is None else state.methods.noise
    strays = find_noise(cloud, state.spacing).bool()
    # A handful of points would all be strays, which leaves nothing for them to be strays from.
    return strays & ~strays.all()
