import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from forestseg.errors import UserError, collect_warnings
from forestseg.survey.registration.fit import fit_control_points
from tests.io.files import UTM

LOCAL = np.array([[9, 1, 0], [-8, 7, 3], [2, -11, -2], [-6, -5, 5], [5, 9, 4], [-1, 3, -3], [11, -7, 2.0]])
TURN = Rotation.from_euler("zx", [50, 2], degrees=True).as_matrix()
MATRICES = {
    "rigid": TURN,
    "similarity": TURN * 1.008,
    "affine": TURN @ [[1.02, 0.01, 0], [0, 0.98, 0.03], [0, 0, 1]],
}


def surveyed(matrix=TURN, noise=0.0, seed=0):
    return LOCAL @ matrix.T + UTM + np.random.default_rng(seed).normal(0, noise, LOCAL.shape)


def fitted(*arguments, **options):
    with collect_warnings() as warnings:
        return fit_control_points(*arguments, **options), " ".join(warnings)


@pytest.mark.parametrize("model", MATRICES)
def test_each_model_recovers_its_transform_and_auto_picks_it(model):
    result, warnings = fitted(LOCAL, surveyed(MATRICES[model]), model)
    np.testing.assert_allclose(result.transform.matrix, MATRICES[model], atol=1e-9)
    np.testing.assert_allclose(result.transform.translation, UTM, rtol=0, atol=1e-7)
    assert not warnings
    assert fitted(LOCAL, surveyed(MATRICES[model], 0.005))[0].model == model


@given(seed=st.integers(0, 1000))
def test_the_rigid_fit_and_its_rmse_are_scipys(seed):
    world = surveyed(Rotation.random(random_state=seed).as_matrix(), 0.05, seed)
    rotation, distance = Rotation.align_vectors(world - world.mean(0), LOCAL - LOCAL.mean(0))
    result, _ = fitted(LOCAL, world, "rigid")
    np.testing.assert_allclose(result.transform.matrix, rotation.as_matrix(), atol=1e-8)
    assert result.rmse == pytest.approx(distance / np.sqrt(7), rel=1e-5)


@pytest.mark.parametrize("bad", [[0], [3], [6], [1, 4]])
def test_bad_points_are_flagged_and_stay_until_dropped(bad):
    world = surveyed(noise=0.01)
    world[bad] += [0.5, -0.3, 0.2]
    result, warnings = fitted(LOCAL, world)
    assert (result.model, np.flatnonzero(result.suspect).tolist()) == ("rigid", bad)
    assert f"--drop {bad[0] + 1}" in warnings
    assert result.rmse > 0.1
    result, warnings = fitted(LOCAL, world, drop=[str(row + 1) for row in bad])
    assert result.rmse < 0.03
    assert not warnings
    np.testing.assert_allclose(result.residuals[bad[0]], [-0.5, 0.3, -0.2], atol=0.05)


def test_good_points_are_seldom_flagged():
    assert (
        sum(fitted(LOCAL, surveyed(noise=0.02, seed=seed), "rigid")[0].suspect.any() for seed in range(50))
        <= 2
    )


@pytest.mark.parametrize(
    ("local", "model", "message"),
    [
        (LOCAL[:2], "auto", "at least 3"),
        (LOCAL[:3], "affine", "at least 4"),
        (LOCAL[:, :1] * [1, 2, 0.5], "rigid", "one line"),
        (LOCAL * 0, "similarity", "one line"),
        (LOCAL * [1, 1, 0.01], "affine", "one plane.*--model rigid"),
    ],
)
def test_a_degenerate_layout_is_refused(local, model, message):
    with pytest.raises(UserError, match=message):
        fit_control_points(local, local @ TURN.T + UTM, model)


def test_flat_ground_still_gives_a_rigid_fit():
    flat = LOCAL * [1, 1, 0]
    result, _ = fitted(flat, flat @ TURN.T + UTM)
    np.testing.assert_allclose(result.transform.matrix, TURN, atol=1e-8)
    assert "plane" in result.remark


def test_an_exact_or_unstable_affine_fit_says_so():
    assert "exactly" in fitted(LOCAL[:4], surveyed()[:4], "affine")[1]
    thin = LOCAL * [1, 1, 0.15]
    assert "unstable" in fitted(thin, thin + UTM, "affine")[1]


def test_swapped_easting_and_northing_are_recognised():
    with pytest.raises(UserError, match="mirror"):
        fit_control_points(LOCAL, surveyed(noise=0.01)[:, [1, 0, 2]])
    flat = LOCAL * [1, 1, 0]
    assert "upside down" in fitted(flat, (flat + UTM)[:, [1, 0, 2]])[1]
