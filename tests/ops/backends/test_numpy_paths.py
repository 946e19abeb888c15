import numpy as np
import pytest
import torch
from scipy.sparse import csr_matrix

from forestseg.ops.backends import compiled, numpy_paths
from forestseg.ops.graphs.paths import shortest_paths


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_stepping_finds_exactly_the_paths_of_dijkstra(monkeypatch, directed, seed):
    draws = torch.Generator().manual_seed(seed)
    source, target = torch.randint(5000, (2, 15_000), generator=draws)
    weight = (torch.rand(15_000, generator=draws) * 30).floor() ** 3 / 7  # with ties and free edges
    weight[::50] = torch.inf
    graph = source, target, weight, 5200, torch.arange(9), torch.rand(9, generator=draws), directed
    expected = shortest_paths(*graph)

    monkeypatch.setattr(compiled, "_STEPPING_EDGES", 0)
    monkeypatch.setattr(numpy_paths, "_EDGES_PER_ROUND", 0)
    monkeypatch.delattr("scipy.sparse.csgraph.dijkstra")
    assert all(map(torch.equal, shortest_paths(*graph), expected))


def test_a_long_chain_is_left_to_dijkstra(monkeypatch):
    nodes = np.arange(3000)
    chain = csr_matrix((np.ones(2999), (nodes[:-1], nodes[1:])), shape=(3000, 3000))
    assert numpy_paths.distances(chain, np.where(nodes == 0, 0, np.inf)) is None

    monkeypatch.setattr(compiled, "_STEPPING_EDGES", 0)
    ends = torch.arange(3000)
    paths = shortest_paths(ends[:-1], ends[1:], torch.ones(2999), 3000, ends[:1])
    assert paths.distance.tolist() == nodes.tolist()
