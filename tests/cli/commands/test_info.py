import csv
import json

import numpy as np

from forestseg.cli.main import main
from tests.io.files import las_file, points, rows


def test_info_agrees_with_every_reference_file(shared_data, capsys):
    with (shared_data / "formats" / "expected.csv").open() as stream:
        expected = list(csv.DictReader(stream))
    assert expected
    for row in expected:
        assert main(["info", str(shared_data / "formats" / row["file"]), "--json"]) == 0
        facts = json.loads(capsys.readouterr().out)
        assert facts["points"] == int(row["points"]), row["file"]
        for end in ("min", "max") if facts["points"] else ():
            bounds = [float(row[axis + end]) for axis in "xyz"]
            np.testing.assert_allclose(facts[end], bounds, rtol=0, atol=1e-5, err_msg=row["file"])
        # This one is said to be in degrees, but runs to 226 by 100.
        assert bool(facts["warnings"]) == (row["file"] == "laspy/simple1_4.las"), (
            row["file"],
            facts["warnings"],
        )


def test_info_gives_the_points_bounds_in_the_files_own_unit(tmp_path, capsys):
    xyz = points()
    path = las_file(tmp_path / "forêt (1), a=b.laz", xyz, crs="EPSG:2263")
    path.write_bytes(path.read_bytes()[:179] + bytes(48) + path.read_bytes()[227:])
    assert main(["info", str(path)]) == 0
    out, err = capsys.readouterr()
    assert "us-ft" in out
    assert ", ".join(map(str, xyz.max(0))) in out
    assert "bounds in the header" in err


def test_info_takes_read_keys_and_no_others(tmp_path, capsys):
    (tmp_path / "a.txt").write_text(rows([[9, 1, 2, 3]]))
    assert main(["info", str(tmp_path / "a.txt"), "--json", "read.columns=[intensity,x,y,z]"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["min"], facts["fields"]) == ([1, 2, 3], ["intensity"])
    assert main(["info", str(tmp_path / "a.txt"), "ground=none"]) == 2
    assert "only read.*" in capsys.readouterr().err
