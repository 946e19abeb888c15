import pytest
import torch

import forestseg
from forestseg.metrics import score_instances
from forestseg.segmentation.canopy_scale import canopy_scale
from forestseg.segmentation.crowns import Crowns
from tests.stick_plots import cone, labels_by_part, plot_of


def stand(radius, depth, density, left=0.0, rows=4):
    """Crowns that touch, 20 m tall."""
    places = [(left + 2 * radius * i, 2 * radius * j) for i in range(rows) for j in range(rows)]
    return [cone(x, y, 20, radius, depth, density, seed) for seed, (x, y) in enumerate(places)]


@pytest.mark.parametrize(
    ("radius", "depth", "density"),
    [
        (1.5, 8, 15),
        (1.5, 8, 100),
        (2.5, 8, 3),
        pytest.param(
            5, 5, 10, marks=pytest.mark.xfail(strict=True, reason="broad hollow cones keep some flanks")
        ),
    ],
)
def test_one_setting_separates_narrow_and_broad_crowns_at_any_density(radius, depth, density):
    plot, part = plot_of(*stand(radius, depth, density))
    assert score_instances(part + 1, Crowns()(plot) + 1).f1 > 0.9


def test_the_crown_radius_is_measured_for_each_stand_of_a_plot():
    narrow, broad = torch.cat(stand(1.5, 8, 15)), torch.cat(stand(5, 5, 15, left=80))
    xyz = torch.cat([narrow, broad])
    scale = canopy_scale(xyz, xyz[:, 2])
    assert float(scale.radius.sample(narrow).median()) == pytest.approx(1.5, rel=0.4)
    assert float(scale.radius.sample(broad).median()) == pytest.approx(5, rel=0.4)
    assert float(scale.spacing.sample(broad).median()) == pytest.approx(15**-0.5, rel=0.15)


def test_a_low_plant_is_understory_beside_a_tall_tree_but_a_tree_in_the_open():
    plot, part = plot_of(cone(0, 0, 25, 3, 8), cone(6, 0, 6, 1.5, 2.5), cone(25, 0, 6, 1.5, 2.5))
    assert labels_by_part(Crowns()(plot), part) == [[0], [-1], [1]]
    assert labels_by_part(Crowns(understory=0)(plot), part) == [[0], [1], [2]]


def test_a_lone_point_is_no_tree():
    assert Crowns()(plot_of(torch.tensor([[0.0, 0.0, 10.0]]))[0]).tolist() == [-1]


def test_the_tops_are_the_highest_points_of_the_crowns():
    plot, part = plot_of(cone(0, 0, 20, 2, 8), cone(5, 0, 16, 2, 8, seed=1))
    highest = [int(plot.height.masked_fill(part != tree, 0).argmax()) for tree in range(2)]
    label = Crowns().label(plot.cloud.xyz, plot.height)
    assert (
        sorted(int(plot.height.masked_fill(label != tree, 0).argmax()) for tree in label[label >= 0].unique())
        == highest
    )
    assert (Crowns().label(plot.cloud.xyz, plot.height * 0) == -1).all()


def test_the_airborne_preset_meets_its_target_on_real_plots_and_gives_no_diameter(shared_data):
    scores = []
    for path in sorted((shared_data / "airborne").glob("*.laz")):
        result = forestseg.run(path, ["preset=airborne"])
        assert result.trees["dbh_cm"].isna().all() and result.trees["height_m"].between(2, 35).all()
        scores.append(
            score_instances(result.cloud.fields["ref_tree"], torch.tensor(result.points["tree_id"])).f1
        )
    assert sum(scores) / len(scores) >= 0.70
