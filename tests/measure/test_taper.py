import math

import pytest
import torch

from forestseg.measure.taper import Profile, stem_volumes


@pytest.mark.parametrize("last", [0.7, 1.0, 1.3])
def test_one_wrong_ring_where_a_stem_is_lost_hardly_changes_its_volume(last):
    length = torch.arange(1, 17) * 0.5
    radius = (0.2 * (1 - length / 25))[:, None]
    radius[-1] *= last
    volume = stem_volumes(Profile(length, torch.zeros(16, 1, 2), radius), torch.tensor([25.0]))
    assert float(volume) == pytest.approx(math.pi / 3 * 0.2**2 * 25, rel=0.015)
