import math

import numpy as np
import pytest
import torch

import forestseg
from forestseg.cylinders.biomass import Biomass
from forestseg.errors import UserError, collect_warnings
from forestseg.simulate import TreeSpec, simulate_plot

pytestmark = pytest.mark.filterwarnings("ignore::forestseg.errors.ForestsegWarning")

WORDS = ["leafwood=bare", "kinds=none", "stand=none", "volume=none", "output.report=false"]
WOOD = ["wood_volume_m3", "branch_volume_m3", "wood_length_m", "biomass_kg", "carbon_kg"]


@pytest.fixture(scope="module")
def plot(tmp_path_factory):
    specs = [TreeSpec("broadleaf", x, 1.5, dbh=0.14, height=5, crown_radius=0.8, foliage=0) for x in (1.5, 6)]
    plot = simulate_plot(size=7.5, trees=specs, shrubs=0, spacing=0.04, origin=(5e5, 5.4e6, 300.0))
    near = plot.cloud.xyz[:, 1] + plot.cloud.origin[1] < 5.4e6 + 3
    path = tmp_path_factory.mktemp("bare") / "plot.laz"
    forestseg.io.write_points(path, plot.cloud.select(near.nonzero()[:, 0]))
    return path, plot.trees


@pytest.fixture(scope="module")
def result(plot):
    words = [*WORDS, "biomass.wood_density=500", "output.mesh=true"]
    return forestseg.run(plot[0], words, output=plot[0].parent / "out")


def volumes(table):
    ends = [table[[axis + end for axis in "xyz"]].to_numpy() for end in "01"]
    return math.pi * table.radius_m**2 * np.linalg.norm(ends[1] - ends[0], axis=1)


def test_trees_branches_and_the_stand_add_up_the_same_cylinders(plot, result):
    trees, cylinders, branches = (result.tables[name] for name in ("trees", "cylinders", "branches"))
    assert trees.sort_values("x").wood_volume_m3.tolist() == pytest.approx(plot[1]["wood_volume_m3"], rel=0.1)
    volume = volumes(cylinders)
    assert volume.groupby(cylinders.tree_id).sum().tolist() == pytest.approx(trees.wood_volume_m3, rel=1e-3)
    assert volume.groupby(cylinders.branch_id).sum()[1:].tolist() == pytest.approx(
        branches.volume_m3, rel=1e-2
    )
    assert trees.biomass_kg.tolist() == pytest.approx(500 * trees.wood_volume_m3)
    assert trees.carbon_kg.tolist() == pytest.approx(0.47 * trees.biomass_kg)
    assert not any("leaves" in warning for warning in result.summary["warnings"])
    assert "wood_inferred" not in "".join(trees["flags"])


def test_the_mesh_is_closed_and_holds_the_woods_volume_where_the_trees_stand(plot, result):
    path = plot[0].parent / "out" / "wood.ply"
    xyz = forestseg.read(path).coordinates().numpy()
    assert xyz.mean(0)[:2] == pytest.approx(result.trees[["x", "y"]].mean().to_numpy(), abs=1.5)
    count = int(path.read_bytes().partition(b"element face ")[2].split()[0])
    faces = np.frombuffer(path.read_bytes()[-13 * count :], [("n", "u1"), ("corners", "<i4", 3)])
    enclosed = np.linalg.det((xyz - xyz.mean(0))[faces["corners"]]).sum() / 6
    assert enclosed == pytest.approx(result.trees.wood_volume_m3.sum(), rel=0.01)


def test_tiles_give_the_same_cylinders(plot, result, tmp_path):
    tiled = forestseg.run(plot[0], [*WORDS, "tiling.points=15000", "tiling.buffer=1.5"], output=tmp_path)
    assert tiled.summary["tiles"] > 1
    ours, whole = (own.trees.sort_values("x") for own in (tiled, result))
    for name in WOOD[:3]:
        assert ours[name].tolist() == pytest.approx(whole[name].tolist(), rel=0.02)
    cylinders = tiled.tables["cylinders"].set_index("cylinder_id")
    assert cylinders.index.is_unique
    children, own = cylinders[cylinders.parent_id > 0], cylinders[cylinders.branch_id > 0]
    assert cylinders.tree_id[children.parent_id].tolist() == children.tree_id.tolist()
    assert (
        tiled.tables["branches"].set_index("branch_id").tree_id[own.branch_id].tolist()
        == own.tree_id.tolist()
    )
    assert ours.biomass_kg.isna().all()


def test_without_cylinders_the_columns_are_empty_and_branches_the_same(plot, result):
    plain = forestseg.run(plot[0], [*WORDS, "cylinders=none", "biomass.wood_density=500"])
    assert plain.trees[WOOD].isna().all(axis=None) and "cylinders" not in plain.tables
    assert any("Biomass needs" in warning for warning in plain.summary["warnings"])
    assert plain.tables["branches"].equals(result.tables["branches"])


def test_a_tree_too_thin_to_measure_is_flagged():
    whip = torch.linspace(0, 3, 400)[:, None] * torch.tensor([0.1, 0, 1])
    whip += 0.003 * torch.randn(400, 3, generator=torch.Generator().manual_seed(0))
    (tree,) = forestseg.run(forestseg.PointCloud(whip), [*WORDS, "preset=tree"]).trees.itertuples()
    assert "wood_inferred" in tree.flags and math.isnan(tree.dbh_cm)
    assert tree.wood_length_m == pytest.approx(3, abs=0.15)


def test_densities_by_tree_leave_an_unlisted_tree_empty_and_say_so(tmp_path):
    (tmp_path / "d.csv").write_text("Tree ID;Wood density (kg/m3)\n3;612,5\n1;400\n2;\n9;500\n")
    with collect_warnings() as warnings:
        biomass, carbon = Biomass(str(tmp_path / "d.csv"), 0.5)(torch.arange(1, 4), torch.tensor([1.0, 1, 2]))
    assert biomass.tolist() == pytest.approx([400, math.nan, 1225], nan_ok=True)
    assert carbon[2] == 612.5
    assert "no density for tree 2" in warnings[0] and "names tree 9" in warnings[1]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,0.55", "line 2 .* g/cm³"),
        ("1,500\n1,600", "second density"),
        ("1.5,500", "tree_id"),
        ("1,", "no density"),
    ],
)
def test_a_bad_table_of_densities_is_refused(tmp_path, rows, message):
    (tmp_path / "d.csv").write_text(f"tree_id,wood_density\n{rows}\n")
    with pytest.raises(UserError, match=message):
        Biomass(str(tmp_path / "d.csv"))


@pytest.mark.parametrize("arguments", [(0.55,), ("oak",), (500, 47)])
def test_bad_settings_are_refused(arguments):
    with pytest.raises(UserError, match=r"biomass\."):
        Biomass(*arguments)
