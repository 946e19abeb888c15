import numpy as np
import pandas as pd
import pytest
import torch

import forestseg

QUICK = {"leafwood": "none", "volume": "none", "output.report": False}


class TrueWood:
    def __call__(self, cloud, batch):
        return cloud.fields["ref_wood"].float()


def test_a_saved_result_loads_as_it_was(plot_file, tmp_path, device):
    overrides = {"leafwood": {"_target_": TrueWood}, "output": {"report": False}, "device": device.type}
    result = forestseg.run(forestseg.read(plot_file), overrides)
    assert np.array_equal(
        result.points["wood"], result.cloud.fields["ref_wood"].numpy() * (result.points["tree_id"] > 0)
    )
    result.save(tmp_path)
    with pytest.raises(forestseg.UserError, match="overwrite"):
        result.save(tmp_path)

    loaded = forestseg.load(tmp_path)
    assert loaded.config == result.config
    assert loaded.summary["figures"] == result.summary["figures"]
    assert torch.equal(loaded.cloud.xyz, result.cloud.xyz)
    assert loaded.points.keys() == result.points.keys() and loaded.tables.keys() == result.tables.keys()
    for name, values in result.points.items():
        assert np.array_equal(loaded.points[name], values)
    for name, table in result.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name], table, check_dtype=False, atol=1e-4, rtol=0)
    for name, raster in result.rasters.items():
        assert torch.allclose(loaded.rasters[name].values, raster.values, atol=1e-4, equal_nan=True)


def test_positions_come_back_in_the_inputs_own_unit_and_axes(plot_file, tmp_path):
    x, y, z = forestseg.read(plot_file).coordinates().numpy().T / 0.3048
    np.save(tmp_path / "phone.npy", np.stack([x, z, -y], 1))
    forestseg.run(
        tmp_path / "phone.npy", {**QUICK, "read.unit": "ft", "read.up": "y"}, output=tmp_path / "out"
    )
    result = forestseg.load(tmp_path / "out")
    trees = result.trees.sort_values("x")
    assert (trees["x"] * 0.3048 - 5e5).tolist() == pytest.approx([1.5, 4.0, 6.5], abs=0.05)
    assert (-trees["z"] * 0.3048 - 5.4e6).tolist() == pytest.approx([2.0, 5.0, 2.0], abs=0.05)
    assert trees["dbh_cm"].tolist() == pytest.approx([20, 25, 30], abs=1)
    feet = result.local_table("trees")[["x", "y", "z"]].to_numpy(np.float32, copy=True)
    assert torch.cdist(torch.from_numpy(feet), result.cloud.xyz).amin(1).max() < 0.3


def test_warnings_reach_the_caller_and_the_summary():
    cloud = forestseg.PointCloud.from_coordinates(
        np.random.default_rng(0).uniform(0, 5, (2000, 3)) * [1, 1, 0]
    )
    with pytest.warns(forestseg.ForestsegWarning, match="No trees"):
        result = forestseg.run(cloud, QUICK)
    assert result.trees.empty
    assert any("No trees" in message for message in result.summary["warnings"])


def test_an_array_is_refused_with_the_way_to_make_it_a_cloud():
    with pytest.raises(forestseg.UserError, match="from_coordinates"):
        forestseg.run(np.zeros((5, 3)), QUICK)
