"""What a terrestrial scanner tells of each point: intensity, and how the surface meets the beam."""

import torch
from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.errors import UserError
from forestseg.ops.segment import segment_max
from forestseg.ops.shapes.pca import local_pca
from forestseg.ops.spatial.neighbours import knn

FULL_SCALE = 255.0
_NORMAL_FIELDS = ("normal_x", "normal_y", "normal_z")
_ROUNDING = 1e-3  # of the declared range, by which an intensity may lie outside it


def scaled_intensity(cloud: PointCloud) -> Tensor:
    """(N,) intensity from 0 to 255. Another scale must have been declared: it is never guessed."""
    missing = (
        "The scan rules need the intensity of each point, but {}: export the scan with it, name its column "
        "as in read.columns=[x,y,z,intensity], or use leafwood=default, which needs none."
    )
    if "intensity" not in cloud.fields:
        raise UserError(missing.format("the cloud has none"))
    intensity = cloud.fields["intensity"].float()
    least, most = torch.stack(intensity.aminmax()).tolist()
    if not least <= most:
        raise UserError(missing.format("some points have none"))
    if least == most and len(intensity) > 1:
        raise UserError(missing.format(f"it is {most:g} everywhere"))
    low, high = cloud.intensity_range or (0.0, FULL_SCALE)
    slack = _ROUNDING * (high - low)
    if least < low - slack or most > high + slack or (cloud.intensity_range is None and most <= 1):
        example = "0,1" if least >= 0 and most <= 1 else "-2048,2047" if least < 0 else "0,65535"
        raise UserError(
            f"The intensity runs from {least:g} to {most:g}, which is not a scale of {low:g} to {high:g}: "
            f"give the scanner's full range, as in read.intensity_range=[{example}]."
        )
    if cloud.intensity_range is None and "scan_id" in cloud.fields:
        _refuse_mixed_scales(intensity, cloud.fields["scan_id"].long().clamp(min=0))
    # Files round a scale of 0 to 1, which must not carry a point across a whole-numbered threshold.
    return ((intensity - low) * (FULL_SCALE / (high - low))).mul_(16).round_().div_(16)


def _refuse_mixed_scales(intensity: Tensor, scan: Tensor) -> None:
    brightest = segment_max(intensity, scan, int(scan.max()) + 1, empty=FULL_SCALE)
    if bool((brightest <= 1).any()):
        raise UserError(
            f"The intensity of scan {int(brightest.argmin())} never exceeds 1, unlike that of the others: "
            "export all scans with their intensity on one scale."
        )


def beams(cloud: PointCloud) -> tuple[Tensor, Tensor]:
    """The (N, 3) unit vector from its scanner to each point, and the (N,) int64 scan of each point."""
    scanners, scan = scans(cloud)
    return torch.nn.functional.normalize(cloud.xyz - scanners[scan], dim=1), scan


def scans(cloud: PointCloud) -> tuple[Tensor, Tensor]:
    """The (S, 3) scanner positions, and the (N,) int64 scan of each point."""
    scanners = cloud.scanners
    mend = "give it as read.scanner=[x,y,z], or use PTX or E57 files, or the output of `forestseg register`."
    if scanners is None or not len(scanners):
        raise UserError(f"The scan rules need the scanner's position, but the cloud has none: {mend}")
    if "scan_id" in cloud.fields:
        scan = cloud.fields["scan_id"].long()
    elif len(scanners) == 1:
        scan = cloud.xyz.new_zeros(len(cloud), dtype=torch.int64)
    else:
        raise UserError(f"The cloud has {len(scanners)} scanner positions, but no scan_id field to pick one.")
    row = scan.clamp(0, len(scanners) - 1)
    if not bool(((row == scan) & scanners.isfinite().all(1)[row]).all()):
        raise UserError(f"The scan rules need the scanner's position, but one of the scans has none: {mend}")
    return scanners, scan


def incidence(cloud: PointCloud, beam: Tensor, scan: Tensor, rows: Tensor, neighbours: int) -> Tensor:
    """(R, 2) cos θ and Nz of the (R,) rows, with each normal turned to face its scanner.

    The cloud's own normals are used. A point without one gets the normal of its nearest `neighbours` in
    the same scan, so that an error of registration does not roughen the surface.
    """
    normal = beam.new_zeros(len(rows), 3)
    if all(name in cloud.fields for name in _NORMAL_FIELDS):
        given = torch.stack([cloud.fields[name][rows].float() for name in _NORMAL_FIELDS], 1)
        normal = torch.nn.functional.normalize(given, dim=1).nan_to_num_(0.0)
    lacking = (normal.abs().sum(1) < 0.5).nonzero()[:, 0]
    if len(lacking):
        query = rows[lacking]
        near = knn(cloud.xyz, neighbours, cloud.xyz[query], scan, scan[query])
        normal[lacking] = local_pca(cloud.xyz, near.index).vectors[:, 2]
    along = (normal * beam[rows]).sum(1)
    return torch.stack([along.abs(), torch.where(along > 0, -normal[:, 2], normal[:, 2])], 1)
