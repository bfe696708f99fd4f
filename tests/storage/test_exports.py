"""Exports, read back by NumPy and compared with closed forms."""

import numpy as np
import pytest

import coordflow as cf

MEAN = np.array([1.0, -2.0, 0.5])
COVARIANCE = np.array([[1.0, 0.3, -0.2], [0.3, 0.5, 0.1], [-0.2, 0.1, 2.0]])
VELOCITY, DIFFUSION = np.array([1.0, 0.5, -2.0]), np.array([0.1, 0.2, 0.3])
TIMES = np.array([0, 0.2, 0.5])
MEANS = MEAN + TIMES[:, None] * VELOCITY
COVARIANCES = COVARIANCE + 2 * TIMES[:, None, None] * np.diag(DIFFUSION)


@pytest.fixture(scope="module")
def drifting():
    pde, start = cf.FokkerPlanck(VELOCITY, DIFFUSION), cf.RidgeTensor.gaussian(MEAN, COVARIANCE)
    return cf.solve(pde, 3 * start, 0.5, save_at=TIMES)


@pytest.fixture
def exported(tmp_path):
    def read(name, *arguments, **options):
        cf.export(tmp_path / name, *arguments, **options)
        if name.lower().endswith(".csv"):
            return np.genfromtxt(tmp_path / name, delimiter=",", names=True, ndmin=1)
        with np.load(tmp_path / name, allow_pickle=False) as arrays:
            return dict(arrays)

    return read


def test_moments(drifting, exported):
    arrays, rows = exported("a.npz", drifting, "moments"), exported("a.CSV", drifting, "moments")
    expected = {"time": TIMES, "mass": 3, "mean": MEANS, "covariance": COVARIANCES}
    assert list(arrays) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(arrays[name], values, atol=1e-5)
    np.testing.assert_allclose(rows["mean_x3"], MEANS[:, 2], atol=1e-5)
    np.testing.assert_allclose(rows["covariance_x1_x3"], COVARIANCES[:, 0, 2], atol=1e-5)
    assert exported("b.csv", drifting, "moments", time=0.2)[0] == rows[1]
    assert exported("c.csv", drifting.final, "moments")["mean_x2"] == rows["mean_x2"][-1]


def test_history_keeps_every_digit(drifting, exported):
    arrays, rows = exported("a.npz", drifting, "history"), exported("a.csv", drifting, "history")
    history = drifting.history
    assert tuple(arrays) == history.columns
    np.testing.assert_array_equal(arrays["gamma"], history.gamma)
    for name, column in {
        "time": history.time,
        "error": history.error,
        "reduced": history.reduced,
        "ranks_1": history.ranks[:, 1],
        "gamma_x1_x3": history.gamma[:, 0, 2],
    }.items():
        np.testing.assert_array_equal(rows[name], column)


def test_marginal_in_the_order_asked_for(drifting, exported):
    def density(x3, x1):
        z = np.stack(np.broadcast_arrays(x3, x1), axis=-1) - MEANS[1, [2, 0]]
        covariance = COVARIANCES[1][np.ix_([2, 0], [2, 0])]
        exponent = np.sum(z @ np.linalg.inv(covariance) * z, axis=-1)
        return 3 * np.exp(-exponent / 2) / (2 * np.pi * np.linalg.det(covariance) ** 0.5)

    arrays = exported("a.npz", drifting, "marginal", axes=[2, 0], time=0.2)
    rows = exported("a.csv", drifting, "marginal", axes=[2, 0], time=0.2)
    np.testing.assert_allclose(arrays["u"], density(arrays["x3"][:, None], arrays["x1"]), atol=1e-5)
    np.testing.assert_allclose(rows["u"], density(rows["x3"], rows["x1"]), atol=1e-5)
    assert rows.dtype.names == ("x3", "x1", "u")
    assert rows["u"].max() > 0.2


@pytest.mark.parametrize(
    ("name", "what", "options", "message"),
    [
        ("a.xlsx", "history", {}, r"\.csv or \.npz"),
        ("a.csv", "ranks", {}, "unknown table 'ranks'"),
        ("a.csv", "marginal", {}, "needs axes"),
        ("a.csv", "marginal", {"axes": 3}, "out of range"),
        ("a.csv", "moments", {"time": 0.3}, "no state was saved"),
        ("a.csv", "moments", {"axes": 0}, "cannot be exported by axes"),
        ("a.csv", "history", {"time": 0.2}, "cannot be exported by time"),
    ],
)
def test_refusals(drifting, tmp_path, name, what, options, message):
    with pytest.raises(ValueError, match=message):
        cf.export(tmp_path / name, drifting, what, **options)
    assert not list(tmp_path.iterdir())


def test_a_field_has_no_history_and_no_times(u0, tmp_path):
    with pytest.raises(ValueError, match="a field has no history"):
        cf.export(tmp_path / "a.csv", u0, "history")
    with pytest.raises(ValueError, match="a field has no times"):
        cf.export(tmp_path / "a.csv", u0, "moments", time=0)
