import subprocess

import laspy
import numpy as np
import psutil
import pytest

import forestseg
from forestseg.errors import UserError
from forestseg.io import ahead
from forestseg.io.ahead import reading_ahead
from forestseg.io.formats import las


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(ahead, "_LEAST_FILE_BYTES", 0)
    paths = [tmp_path / f"-plot {number}.laz" for number in range(3)]
    for number, path in enumerate(paths):
        data = laspy.create(point_format=6)
        data.x, data.y, data.z = np.random.default_rng(number).uniform(0, 9, (3, 500))
        data.intensity = np.full(500, number)
        data.write(path)
    return paths


def test_each_file_comes_from_the_other_process_with_its_own_points(files, monkeypatch):
    monkeypatch.setattr(las, "read_records", None)
    with reading_ahead(files):
        clouds = [forestseg.read(path) for path in files]
    for number, (cloud, path) in enumerate(zip(clouds, files, strict=True)):
        np.testing.assert_allclose(cloud.input_coordinates(cloud.xyz), laspy.read(path).xyz, atol=1e-5)
        assert cloud.fields["intensity"].eq(number).all()


def test_a_file_out_of_turn_is_read_as_usual_and_no_process_is_left(files):
    before = set(psutil.Process().children())
    with reading_ahead(files):
        assert forestseg.read(files[1]).fields["intensity"].eq(1).all()
    assert set(psutil.Process().children()) <= before


def test_a_process_that_fails_changes_nothing(files, monkeypatch):
    start = subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda words, **how: start([words[0], "-c", "print(1)"], **how))
    files[1].write_bytes(files[1].read_bytes()[:-900])
    with reading_ahead(files):
        assert len(forestseg.read(files[0])) == 500
        with pytest.raises(UserError, match="ends before"):
            forestseg.read(files[1])
