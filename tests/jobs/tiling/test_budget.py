from types import SimpleNamespace

import numpy as np
import pytest

import forestseg
from forestseg.config.compose import compose
from forestseg.io import limits
from forestseg.jobs.runner import Runner
from forestseg.jobs.tiling.budget import capacity, sparsity

GIB = 2**30


def capacity_with(*words):
    return capacity(Runner(compose("config", ["device=cpu", "leafwood=none", *words])))


@pytest.fixture
def grant(tmp_path, monkeypatch):
    """A roomy machine, on which `grant(file, text)` writes a control group's limit."""
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=64 * GIB))
    monkeypatch.setattr("os.sysconf", lambda name: 2**18)
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    (tmp_path / "own").write_text("4:cpu:/other\n3:memory:/docker/a1\n0::/slurm/job_7/step_0\n")

    def write(file, text):
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text(f"{text}\n")

    return write


def test_tiles_shrink_with_the_budget_and_with_the_free_memory(grant, monkeypatch):
    small = capacity_with("tiling.memory_gb=2")
    assert small < capacity_with() < capacity_with("tiling.memory_gb=8")
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=GIB))
    assert capacity_with() < small


@pytest.mark.parametrize("file", ["memory.max", "slurm/job_7/memory.max", "memory/memory.limit_in_bytes"])
def test_the_limit_of_a_container_or_a_batch_job_caps_the_budget(grant, file):
    grant("slurm/job_7/step_0/memory.max", "max")
    small = capacity_with("tiling.memory_gb=2")
    grant(file, 2 * GIB)
    assert limits.machine_memory() == 2 * GIB
    assert capacity_with() <= small


def test_sparsity_is_voxels_over_points_however_the_cloud_is_cut():
    centres = (np.indices((70, 10, 10)).reshape(3, -1).T - 20.5) * 0.1
    assert sparsity([centres]) == 1
    assert sparsity([centres + 0.01, centres[::-1], centres, centres - 0.01]) == 0.25


@pytest.mark.filterwarnings("ignore::forestseg.ForestsegWarning")
def test_a_sparse_cloud_goes_into_tiles_where_a_dense_one_of_as_many_points_fits(tmp_path, monkeypatch):
    monkeypatch.setattr("forestseg.jobs.tiling.budget._LEAST_POINTS", 1)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=10**7))
    floor, tiles = np.random.default_rng(0).uniform(0, 1, (10_000, 3)) * [1, 1, 0], []
    for width in (3, 60):
        np.save(tmp_path / "a.npy", floor * width)
        words = ["device=cpu", "leafwood=none", "output.report=false"]
        tiles.append(forestseg.run(tmp_path / "a.npy", words, output=tmp_path / str(width)).summary["tiles"])
    assert tiles[0] == 1 < tiles[1]
