"""Fixtures and settings for every test."""

from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import HealthCheck, settings

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

settings.register_profile(
    "forestseg",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("forestseg")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of reference data beside the checkout."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the reference data is not at ../shared/data")
    return SHARED_DATA


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Each device that this machine has."""
    return torch.device(request.param)


@pytest.fixture(scope="session")
def plot_file(tmp_path_factory):
    """A LAZ file of three small conifers, 20, 25 and 30 cm thick from west to east, with their truth."""
    from forestseg.io import write_points
    from forestseg.simulate import TreeSpec, simulate_plot

    places = [(1.5, 2.0, 0.20), (4.0, 5.0, 0.25), (6.5, 2.0, 0.30)]
    trees = [TreeSpec("conifer", x, y, dbh=dbh, height=7.0, crown_radius=1.1) for x, y, dbh in places]
    plot = simulate_plot("conifer", size=8.0, trees=trees, shrubs=0, spacing=0.05, origin=(5e5, 5.4e6, 300.0))
    path = tmp_path_factory.mktemp("plot") / "plot.laz"
    write_points(path, plot.cloud)
    return path


@pytest.fixture
def command(capsys):
    """Run a command line in this process. Gives its `status`, `out` and `err`, and its `errors` lines."""
    from forestseg.cli.main import main

    def run(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        out, err = capsys.readouterr()
        errors = [line for line in err.splitlines() if line.startswith("error: ")]
        return SimpleNamespace(status=status, out=out, err=err, errors=errors)

    return run
