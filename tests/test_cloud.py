import numpy as np
import pytest
import torch

from forestseg.cloud import PointCloud
from forestseg.errors import UserError
from tests.io.files import UTM, points

XYZ = points(100, origin=0)


def test_local_coordinates_do_not_depend_on_shift_or_order():
    order = np.random.default_rng(0).permutation(100)
    moved = PointCloud.from_coordinates(XYZ[order] + UTM)
    assert moved.xyz.equal(PointCloud.from_coordinates(XYZ).xyz[order])
    np.testing.assert_allclose(moved.coordinates(), XYZ[order] + UTM, rtol=0, atol=1e-5)


def test_a_given_origin_is_used():
    np.testing.assert_allclose(PointCloud.from_coordinates(XYZ + UTM, origin=UTM).xyz, XYZ, atol=1e-5)


def test_selecting_keeps_fields_with_their_points():
    cloud = PointCloud.from_coordinates(XYZ, {"n": np.arange(100)}).select(torch.tensor([7, 3]))
    assert cloud.fields["n"].tolist() == [7, 3]
    np.testing.assert_allclose(cloud.coordinates(), XYZ[[7, 3]], atol=1e-5)


@pytest.mark.parametrize(
    ("coordinates", "fields", "message"),
    [(XYZ[:, :2], None, "shape"), (XYZ * np.nan, None, "finite"), (XYZ, {"n": [1]}, "1 values for 100")],
)
def test_bad_arrays_are_refused(coordinates, fields, message):
    with pytest.raises(UserError, match=message):
        PointCloud.from_coordinates(coordinates, fields)
