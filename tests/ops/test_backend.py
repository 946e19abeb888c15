import sys

import pytest
import torch

from forestseg.errors import UserError
from forestseg.ops import chunks
from forestseg.ops.backend import backend_for, use_backend
from forestseg.ops.graphs.components import euclidean_clusters
from forestseg.ops.shapes.fpfh import fpfh
from forestseg.ops.shapes.pca import estimate_normals
from forestseg.ops.spatial.neighbours import knn, radius_search

CPU, CUDA = torch.device("cpu"), torch.device("cuda", 0)


def test_auto_is_the_tensor_path_on_a_gpu_and_a_choice_ends_with_its_block():
    with use_backend("tensor"):
        assert backend_for(CPU) == "tensor"
    assert (backend_for(CPU), backend_for(CUDA)) == ("compiled", "tensor")


def test_an_unknown_or_missing_backend_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_cluster", None)
    with pytest.raises(UserError, match="must be one of"), use_backend("numpy"):
        pass
    with pytest.raises(UserError, match=r"not installed.*forestseg\[pyg\]"), use_backend("torch_cluster"):
        pass


def test_a_chunk_that_runs_out_of_memory_is_halved_and_no_row_is_lost():
    def work(rows):
        if rows.stop - rows.start > 30:
            raise torch.OutOfMemoryError
        return list(range(100))[rows]

    assert chunks.map_chunks(work, 100, 1, CPU) == [list(range(i, i + 25)) for i in range(0, 100, 25)]


def test_running_out_of_memory_on_one_row_is_passed_on():
    def work(rows):
        raise torch.OutOfMemoryError

    with pytest.raises(torch.OutOfMemoryError):
        chunks.map_chunks(work, 100, 1, CPU)


def test_chunks_on_cuda_follow_its_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 3000)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 1000)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (6000, 10_000))
    assert chunks.chunk_rows(100, CUDA) == 20  # a quarter of the 8000 bytes that are free or cached
    assert chunks.group_rows(100, CUDA) == 40


@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_results_do_not_depend_on_the_chunk_size(monkeypatch, backend):
    xyz = torch.rand(500, 3, generator=torch.Generator().manual_seed(0))

    def compute():
        with use_backend(backend):
            near, normals = knn(xyz, 9), estimate_normals(xyz, 9)
            return (
                *near,
                normals,
                fpfh(xyz, normals, near),
                *radius_search(xyz, 0.1),
                euclidean_clusters(xyz, 0.1),
            )

    whole = compute()
    monkeypatch.setattr(chunks, "_CPU_BYTES", 20_000)
    torch.testing.assert_close(compute(), whole, atol=1e-4, rtol=1e-5)
