from types import SimpleNamespace

import pytest

from forestseg.config.compose import compose
from forestseg.io import limits
from forestseg.runner import Runner
from forestseg.tiling.budget import capacity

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
