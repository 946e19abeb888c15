import pytest
import torch

from forestseg import read
from forestseg.cloud import PointCloud
from forestseg.config.build import build
from forestseg.config.compose import compose
from forestseg.errors import UserError
from forestseg.leafwood.checkpoint import load_classifier
from forestseg.ops.segment import segment_argmin
from forestseg.ops.spatial.voxels import voxelize
from forestseg.simulate import TreeSpec, simulate_tree
from tests.standin import cuda_standin, gpu_counts
from tests.toy_trees import toy_cloud

MODELS = ["default", "lda", "kmeans", "decision_tree", "pointnet"]
SMALL = {"height": 6, "dbh": 0.16, "crown_radius": 1.2}


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return build(compose("config", [f"leafwood={request.param}"]).leafwood, "leafwood")


def grove(count, points=1500):
    """Toy trees that stand inside one another, so that only `batch` keeps them apart."""
    xyz = torch.cat([toy_cloud(seed, points)[0].xyz for seed in range(count)])
    return PointCloud(xyz), torch.arange(count).repeat_interleave(points)


def agreement(first, second):
    return float(((first > 0.5) == (second > 0.5)).float().mean())


def test_each_model_beats_guessing_on_plain_shapes(model, device):
    cloud, wood = toy_cloud(0, 3000)
    assert agreement(model(cloud.to(device)).cpu(), wood) > 0.65  # half of the points are wood


def test_a_tree_is_labelled_the_same_among_others_and_in_any_order(model):
    cloud, batch = grove(3)
    order = torch.randperm(len(cloud), generator=torch.Generator().manual_seed(0))
    together = model(cloud.select(order), 5 * batch[order])[order.argsort()]
    assert agreement(together[batch == 1], model(cloud.select(batch == 1))) > 0.995


def test_the_cuda_path_gives_the_same_labels(model):
    cloud, batch = grove(2)
    with cuda_standin():
        probability = model(cloud, batch)
    assert agreement(probability, model(cloud, batch)) > 0.99


@pytest.mark.parametrize("count", [0, 1, 2, 5])
def test_a_few_points_get_probabilities(model, count):
    for xyz in (toy_cloud(0)[0].xyz[:count], torch.zeros(count, 3)):
        probability = model(PointCloud(xyz))
        assert probability.shape == (count,)
        assert ((probability >= 0) & (probability <= 1)).all()


def test_the_calls_to_a_gpu_do_not_grow_with_the_number_of_trees():
    calls = []
    for count in (2, 16):
        with gpu_counts() as counts:
            load_classifier()(*grove(count, 600))
        calls.append(counts.calls)
    assert calls[1] < 1.5 * calls[0]


def test_trees_are_taken_in_groups_without_changing_their_labels(monkeypatch):
    cloud, batch = grove(4)
    whole = load_classifier()(cloud, batch)
    monkeypatch.setattr("forestseg.leafwood.classifier._GROUP_POINTS", 2000)
    monkeypatch.setattr("forestseg.leafwood.classifier._POINT_BYTES", 1 << 40)
    assert agreement(load_classifier()(cloud, batch), whole) > 0.995


def test_points_of_no_tree_are_refused():
    cloud, batch = grove(1)
    with pytest.raises(UserError, match="negative"):
        load_classifier()(cloud, batch - 1)


@pytest.mark.parametrize("name", ["coffeetree.txt", "large.las", "young.asc"])
def test_real_trees_without_leaves_are_wood(shared_data, name):
    assert (load_classifier()(read(shared_data / f"trees/leaf_off_{name}")) > 0.5).float().mean() >= 0.9


def test_a_bare_tree_does_not_make_its_neighbour_bare():
    leafy, bare = (simulate_tree(TreeSpec(**SMALL, foliage=f), spacing=0.04).cloud for f in (1, 0))
    batch = torch.tensor([0, 1]).repeat_interleave(torch.tensor([len(leafy), len(bare)]))
    wood = load_classifier()(PointCloud(torch.cat([leafy.xyz, bare.xyz])), batch) > 0.5
    assert agreement(wood[batch == 0], leafy.fields["ref_wood"]) > 0.85
    assert wood[batch == 1].float().mean() > 0.95


@pytest.mark.parametrize("kind", ["broadleaf", "conifer"])
def test_labels_at_5_mm_and_at_2_cm_agree(kind):
    dense = simulate_tree(TreeSpec(kind, **SMALL), spacing=0.005).cloud
    voxels = voxelize(dense.xyz, 0.02)
    lots = torch.rand(len(dense), generator=torch.Generator().manual_seed(0))
    shared = segment_argmin(lots, voxels.inverse, len(voxels))
    model = load_classifier()
    assert agreement(model(dense)[shared], model(dense.select(shared))) >= 0.95
