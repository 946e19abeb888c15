import numpy as np
import pytest
import torch
from sklearn.metrics import cohen_kappa_score

import forestseg
from forestseg.cloud import PointCloud
from forestseg.config.build import build_stages
from forestseg.config.compose import compose
from forestseg.errors import UserError, collect_warnings
from forestseg.ground.absent import NoGround
from forestseg.ground.given import GivenGround
from forestseg.ground.smrf import Smrf
from forestseg.noise import IsolatedPoints
from forestseg.pipeline import FIND_GROUND, GROUND, analyse
from forestseg.simulate import simulate_plot


def terrain_error(plot, ground):
    """The found terrain less the true one, under each true ground point."""
    on_ground = plot.cloud.select(plot.cloud.fields["ref_ground"] == 1)
    truth = plot.forest.terrain.height(on_ground.coordinates()[:, :2].numpy()) - on_ground.origin[2]
    return ground.terrain.sample(on_ground.xyz.to(ground.mask.device)).cpu().numpy() - truth


@pytest.mark.parametrize("slope", [0, 35])
def test_ground_is_found_under_trees_and_shrubs(device, slope):
    plot = simulate_plot("mixed", size=14, trees=4, shrubs=6, slope_deg=slope, spacing=0.06, seed=slope)
    ground = Smrf()(plot.cloud.to(device))
    assert cohen_kappa_score(plot.cloud.fields["ref_ground"] == 1, ground.mask.cpu()) > 0.96
    assert np.quantile(np.abs(terrain_error(plot, ground)), 0.95) < 0.03


def test_a_cluster_of_strays_under_the_ground_does_not_dent_it():
    floor = torch.cartesian_prod(torch.arange(200), torch.arange(200), torch.arange(1)) * 0.05
    strays = torch.rand(30, 3, generator=torch.Generator().manual_seed(0)) * 0.2 + torch.tensor(
        [5.1, 5.1, -1.5]
    )
    ground = Smrf()(PointCloud(torch.cat([floor, strays])))
    assert ground.terrain.values.abs().max() < 0.01
    assert ground.mask[:-30].all()
    assert ground.below[-30:].all()


def test_a_cloud_without_ground_is_recognised_and_stands_on_its_stems():
    plot = simulate_plot("conifer", size=14, trees=6, shrubs=0, ground=False, slope_deg=12, spacing=0.06)
    with collect_warnings() as warnings:
        ground = Smrf()(plot.cloud)
    assert not ground.found
    assert not ground.mask.any()
    assert "no ground" in warnings[0]
    feet = torch.tensor(np.stack([plot.trees[axis] for axis in "xyz"], 1) - plot.cloud.origin).float()
    assert (ground.terrain.sample(feet) - feet[:, 2]).abs().max() < 0.15
    assert torch.equal(NoGround()(plot.cloud).terrain.values, ground.terrain.values)


def test_given_ground_is_the_marked_points():
    plot = simulate_plot("conifer", size=8, trees=1, slope_deg=25, spacing=0.06)
    ground = GivenGround("ref_class")(plot.cloud)
    assert torch.equal(ground.mask, plot.cloud.fields["ref_ground"] == 1)
    assert np.quantile(np.abs(terrain_error(plot, ground)), 0.9) < 0.02
    with pytest.raises(UserError, match="needs the field 'classification'"):
        GivenGround()(plot.cloud)
    with pytest.raises(UserError, match="no point with ref_class 9"):
        GivenGround("ref_class", 9)(plot.cloud)


def test_strays_and_a_far_cluster_are_noise_and_the_plot_is_not(device):
    floor = torch.cartesian_prod(torch.arange(150), torch.arange(150), torch.arange(1)) * 0.05
    strays = torch.tensor([[2.0, 2.0, 3.0], [4.0, 4.0, -2.0]])
    xyz = torch.cat([floor, strays, floor[:10] + 3000]).to(device)
    with collect_warnings() as warnings:
        noise = IsolatedPoints()(PointCloud(xyz), 0.05)
    assert noise.nonzero()[:, 0].tolist() == list(range(len(floor), len(xyz)))
    assert warnings[0].startswith("10 point(s)")


def test_the_airborne_preset_reaches_the_published_kappa_on_the_isprs_samples(shared_data):
    kappas, stages = [], build_stages(compose("config", ["preset=airborne"]))
    for path in sorted((shared_data / "ground").glob("*.laz")):
        cloud = forestseg.read(path)
        classes = analyse(cloud, stages, pipeline=FIND_GROUND).points["classification"]
        kappas.append(cohen_kappa_score(cloud.fields["ref_ground"] == 1, classes == GROUND))
    assert len(kappas) == 15
    assert np.mean(kappas) >= 0.85


@pytest.mark.parametrize(("name", "found"), [("tls_pine_no_ground", False), ("mobile_slope", True)])
def test_real_scans_are_told_apart_by_their_ground(shared_data, name, found):
    with collect_warnings():
        cloud = forestseg.read(shared_data / "scans" / f"{name}.laz")
        assert Smrf()(PointCloud(cloud.xyz[::4].contiguous())).found == found
