"""The stage that adds the beams without a return, judges the scans, and gives the densities."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from forestseg.errors import warn
from forestseg.scene import Table
from forestseg.stages import Found, State
from forestseg.stages.state import rows_of
from forestseg.stand.cells import values_at
from forestseg.stand.rays import lost_beams, projection, tally
from forestseg.stand.rays.density import estimate
from forestseg.stand.rays.findings import describe
from forestseg.stand.rays.space import Space
from forestseg.stand.rays.tracing import AS_INDEX, name_scans, scan_grids

# Shares of a scan's returns. Each 1% that is lost lowers the LAI by about 2%, more in dense stands.
_FEW_LOST, _TOO_MANY_LOST, _TOO_MANY_OVER = 0.02, 0.05, 0.15
_LEVEL_GAPS = 0.1  # in an uncropped forest, fewer of the beams just under the horizon have no return
_UPWARD = 0.05  # a moving scanner with more of its returns above it was under the canopy
_MUCH_UNSEEN, _MUCH_INFERRED = 0.25, 0.2
_HORIZON = tally.RINGS // 2


def measure_leaves(state: State) -> Found:
    """Gives what `findings.describe` does, the table `gap_fraction` and `leaf_angle_deg`; or says why not."""
    sums = {
        name.removeprefix("_beams."): state.sums[name] for name in state.sums if name.startswith("_beams.")
    }
    spent = {f"_beams.{name}": values.new_zeros(0) for name, values in sums.items()}
    if "paths" not in sums:
        return Found(sums=spent)
    space = Space(
        tally.unpack_grid(state.sums["_beam_grid"]), state.rasters["canopy"], state.rasters["_ground"]
    )
    gaps = _add_gaps(state, sums, space) if scan_grids(state) else _gaps_from_above(sums)
    if gaps is None:
        return Found(sums=spent)

    hits, paths = sums["hits"], sums["paths"]
    leafy = hits[0] > 0
    likelihood = projection.by_directions(hits[0][leafy], paths[leafy], sums["leaf_zeniths"])
    leaves = projection.most_likely(likelihood + sums["normals"])
    found = describe(estimate(hits, paths, leaves.mix, space), hits[0], space, state.methods["stand"])
    figures = {**found.figures, "leaf_angle_deg": leaves.angle_deg}
    if _is_cropped(state, gaps, space):
        figures["cropped"] = 1
    _doubt(figures, bool(leafy.any()))
    tables = {**found.tables, "gap_fraction": _gap_table(gaps, leaves.mix)}
    return replace(found, tables=tables, figures=figures, sums={**found.sums, **spent})


def _add_gaps(state: State, sums: dict[str, Tensor], space: Space) -> Tensor | None:
    """Add the paths of the beams without a return, unless returns were lost.

    Returns:
        (3, RINGS) all beams, those without a return, and those of them that stay in the cloud until they
        are above its canopy.
    """
    scanners, grid, ground = state.cloud.scanners, space.grid, state.rasters["_seen_ground"]
    assert scanners is not None
    gaps, lost = sums["returns"].new_zeros(2, tally.RINGS), {}
    starts, ends, shares = [], [], []
    for scan, angles in scan_grids(state).items():
        missing, over = lost_beams.without_return(sums[f"image.{scan}"], angles)
        lost[scan] = lost_beams.lost_share(missing, angles, scanners[scan], ground)
        if over > _TOO_MANY_OVER:
            warn(
                f"Scan {scan} has more returns than beams, so it holds several scans, or its position is wrong. {AS_INDEX}"
            )
            return None
        if lost[scan] > _TOO_MANY_LOST:
            warn(
                f"{lost[scan]:.0%} of the beams of scan {scan} that must have met something have no return, so "
                f"the cloud was thinned or filtered, and what it lost looks like gaps. {AS_INDEX} Give the "
                "scans as they were taken."
            )
            return None
        reach = min(float(state.sums["_scan_ranges"][scan]), grid.size * math.hypot(*grid.shape) + 10)
        for pixels in rows_of(missing.view(-1) > 1e-3).split(tally.BATCH):
            direction, share = angles.directions(pixels), missing.view(-1)[pixels]
            starts.append(scanners[scan].expand_as(direction))
            ends.append(scanners[scan] + reach * direction)
            shares.append(share)
            out = (space.stand_height / direction[:, 2:]).clamp_(0, reach)
            by_the_top = (out[:, 0] < reach) & values_at(
                space.canopy, starts[-1] + out * direction
            ).isfinite()
            gaps += torch.stack([tally.by_ring(direction[:, 2], own) for own in (share, share * by_the_top)])
            if sum(map(len, shares)) >= tally.BATCH / 2:
                sums["paths"] += tally.free_paths(torch.cat(starts), torch.cat(ends), torch.cat(shares), grid)
                starts, ends, shares = [], [], []
    if shares:
        sums["paths"] += tally.free_paths(torch.cat(starts), torch.cat(ends), torch.cat(shares), grid)
    if scans := [scan for scan, share in lost.items() if share > _FEW_LOST]:
        warn(
            f"In {name_scans(scans)}, up to {max(lost.values()):.0%} of the beams that must have met something "
            "have no return. They look like gaps, so the LAI may be too low by twice that."
        )
    return torch.cat([(sums["returns"] + gaps[0])[None], gaps])


def _gaps_from_above(sums: dict[str, Tensor]) -> Tensor | None:
    """As `_add_gaps`, along a trajectory: every pulse returns, and a gap lets it reach the ground."""
    if float(sums["returns"][:_HORIZON].sum() / sums["returns"].sum()) > _UPWARD:
        warn(f"The moving scanner was under the canopy, and its beams into the sky left no trace. {AS_INDEX}")
        return None
    return torch.stack([sums["returns"], sums["on_ground"], sums["on_ground"]]).flip(1)


def _is_cropped(state: State, gaps: Tensor, space: Space) -> bool:
    ranges = state.sums.get("_scan_ranges", gaps.new_full((1,), torch.inf))
    if (short := float(ranges.min()) < math.inf) or lost_beams.ends_flat(space.canopy, space.ground):
        where = f"{float(ranges.min()):.0f} m from a scanner" if short else "at a flat top"
        warn(
            f"The canopy stops short {where}, as if the cloud was cropped there. The LAI leaves out whatever "
            "was cut off, so it is only a lower bound: give the whole height of the stand."
        )
        return True
    level = float(gaps[1, _HORIZON] / gaps[0, _HORIZON])
    if "_scan_grids" in state.sums and level > _LEVEL_GAPS:
        warn(
            f"{level:.0%} of the level beams have no return, so the cloud was cropped, or the stand ends. The "
            "LAI holds only for the area in lai.tif, and lost returns look like gaps: the true gap fraction "
            "lies between least_gap_fraction and gap_fraction."
        )
        return True
    return False


def _doubt(figures: dict[str, float], has_leaves: bool) -> None:
    unseen, inferred = figures["unseen_share"], figures["inferred_leaf_share"]
    if unseen > _MUCH_UNSEEN or inferred > _MUCH_INFERRED:
        filled = f", and {inferred:.0%} of the leaf area is filled in for it" if inferred > 0 else ""
        warn(
            f"No beam reached {unseen:.0%} of the stand{filled}, so the LAI is doubtful and probably too low: "
            "unseen.tif shows where another scan is needed."
        )
    if has_leaves and math.isnan(figures["leaf_angle_deg"]):
        warn(
            "The scan does not show how the leaves lie, so they are taken to lie at random. If they are level, "
            "the LAI is too high."
        )


def _gap_table(gaps: Tensor, mix: Tensor) -> Table:
    beams, open_beams, surely_open = gaps[:, :_HORIZON]
    zenith = (torch.arange(_HORIZON, device=gaps.device) + 0.5) * tally.RING_DEG
    return {
        "zenith_deg": zenith,
        "beams": beams.round().long(),
        "gap_fraction": (open_beams / beams).float(),
        "least_gap_fraction": (surely_open / beams).float(),
        "leaf_projection": projection.basis(zenith.deg2rad().cos()) @ mix,
    }
