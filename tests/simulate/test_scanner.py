import numpy as np
import pytest
from scipy.spatial import cKDTree

from forestseg.errors import UserError
from forestseg.io import read
from forestseg.simulate import (
    Scanner,
    TreeSpec,
    control_points,
    grow_plot,
    merge_scans,
    sample,
    scan,
    write_ptx,
)
from forestseg.simulate.rays import Rays, cast, meet_cones, meet_leaves

ORIGIN = (612_000, 5_431_000, 400)


@pytest.fixture(scope="module")
def forest():
    trees = [
        TreeSpec("orchard", 4, 3, dbh=0.12, crown_radius=1),
        TreeSpec("orchard", 1.5, 5, dbh=0.08, crown_radius=0.8),
    ]
    return grow_plot(size=6, trees=trees, shrubs=0, slope_deg=15, origin=ORIGIN)


@pytest.fixture(scope="module")
def one(forest):
    return scan(forest, Scanner(1, 3, step_deg=0.6, heading_deg=70, noise=0))


def test_returns_lie_on_the_surfaces_that_they_are_labelled_with(forest, one):
    xyz, ground = one.cloud.coordinates().numpy(), one.cloud.fields["ref_ground"].numpy() == 1
    assert np.abs(xyz[ground, 2] - forest.terrain.height(xyz[ground])).max() < 0.001
    surfaces = sample(forest, 0.006, noise=0, ground=False).cloud
    distance, nearest = cKDTree(surfaces.coordinates().numpy()).query(xyz[~ground])
    assert np.quantile(distance, 0.99) < 0.008
    for name in ("ref_wood", "ref_tree"):
        assert (surfaces.fields[name][nearest] == one.cloud.fields[name][~ground]).float().mean() > 0.98


def test_each_ray_stops_at_the_nearest_of_all_surfaces(forest):
    """From under a crown, so that rays near the zenith and across the seam of the azimuths are tried."""
    rays = Rays(
        np.array([3.7, 3.0, 1.7]), np.radians(np.arange(0, 360, 15.0)), np.radians(np.arange(20, 90, 3.0))
    )
    distance, _ = cast(forest, rays)
    shapes = [(meet_cones, forest.wood), (meet_leaves, forest.leaves)]
    for ray, direction in enumerate(rays.directions(np.arange(len(rays)))):
        counts = [len(shape.plant) for _, shape in shapes]
        every = np.concatenate(
            [
                meet(shape, np.arange(n), rays.eye, np.tile(direction, (n, 1)))
                for (meet, shape), n in zip(shapes, counts, strict=True)
            ]
        )
        assert distance[ray] == pytest.approx(every[every > 0.3].min(initial=np.inf))
    assert 0.2 < np.isfinite(distance).mean() < 0.95


def test_a_stem_casts_a_shadow_and_hides_its_far_side():
    stem = grow_plot(
        size=8, trees=[TreeSpec("conifer", 3, 4, dbh=0.6, foliage=0)], shrubs=0, slope_deg=0, bumpiness=0
    )
    cloud = scan(stem, Scanner(1, 4, step_deg=1)).cloud
    x, y, z = cloud.coordinates().numpy().T
    assert x[(cloud.fields["ref_wood"].numpy() == 1) & (z < 2)].max() < 3
    behind = np.abs(y - 4)[(cloud.fields["ref_ground"].numpy() == 1) & (x > 5)]
    assert 0.55 < behind.min() < 0.8  # a radius of 0.3 m, at twice the distance

    # Lambert's law on level soil of reflectance 0.3
    ground = cloud.fields["ref_ground"].numpy() == 1
    cosine = 1.5 / np.sqrt((x - 1) ** 2 + (y - 4) ** 2 + 1.5**2)[ground]
    error = cloud.fields["intensity"].numpy()[ground] - 255 * (1 + np.log10(0.3 * cosine) / 2)
    assert (error.mean(), error.std()) == pytest.approx((0, 0.5 * 255 / 20), abs=0.3)


def test_bark_is_brighter_than_leaves(one):
    fields = one.cloud.fields
    leaf, wood = (fields["ref_tree"] > 0) & (fields["ref_wood"] == 0), fields["ref_wood"] == 1
    assert 0 <= fields["intensity"].min() < fields["intensity"].max() <= 255
    assert fields["intensity"][wood].median() > fields["intensity"][leaf].median() + 25


def test_rows_and_columns_are_the_angles_in_the_scanners_frame(one):
    x, y, z = one.local.T
    assert np.degrees(np.arctan2(z, np.hypot(x, y))) == pytest.approx(
        -60 + 0.6 * one.cloud.fields["scan_row"].double().numpy()
    )
    turn = np.degrees(np.arctan2(y, x)) - 0.6 * one.cloud.fields["scan_column"].double().numpy()
    assert np.abs((turn + 180) % 360 - 180).max() < 1e-6
    assert (
        np.abs(one.local @ one.pose[:3, :3].T + one.pose[:3, 3] - one.cloud.coordinates().numpy()).max()
        < 1e-5
    )


def test_ptx_reads_back_with_its_poses_grid_and_intensity(forest, tmp_path):
    scans = [scan(forest, Scanner(x, 1, step_deg=2, heading_deg=40 * x)) for x in (1, 5)]
    write_ptx(tmp_path / "two.ptx", scans)
    back, merged = read(tmp_path / "two.ptx"), merge_scans(scans)
    assert (back.coordinates() - merged.coordinates()).abs().max() < 2e-4
    assert back.scanners.numpy() == pytest.approx(merged.scanners.numpy(), abs=1e-3)
    assert (255 * back.fields["intensity"] - merged.fields["intensity"]).abs().max() < 0.01
    for name in ("scan_id", "scan_row", "scan_column"):
        assert back.fields[name].tolist() == merged.fields[name].tolist()


def test_control_points_give_the_pose(one):
    local, world = control_points(one, 5)
    fit = np.linalg.lstsq(np.column_stack([local, np.ones(5)]), world - ORIGIN, rcond=None)[0].T
    assert fit[:, :3] == pytest.approx(one.pose[:3, :3], abs=1e-6)
    assert fit[:2, 3] == pytest.approx((1, 3), abs=1e-6)
    errors = control_points(one, 400, error=0.02)[1] - control_points(one, 400)[1]
    assert errors.std() == pytest.approx(0.02, rel=0.1)


def test_bad_scanners_are_refused(forest):
    with pytest.raises(UserError, match="step_deg"):
        Scanner(0, 0, step_deg=0)
    with pytest.raises(UserError, match="inside a stem"):
        scan(forest, Scanner(4, 3, height=0.5))
