"""Walls, names and absorbed mass in files, exports and sweeps.

``walls-unfinished-v2.h5`` holds ``run(0.5, trackers=halt)``. It stands for the files of format 2
that users have, so do not write it anew.
"""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import stats

import coordflow as cf

DATA = Path(__file__).parent / "data"
FILE = DATA / "walls-unfinished-v2.h5"
POINTS = np.column_stack([np.linspace(1, 3, 15), np.linspace(-1, 2, 15)])


def equation(noise):
    return cf.FokkerPlanck.from_sde([0, "-z"], [noise, 1])


def run(noise, **options):
    """The slowest mode between a reflecting and an absorbing wall, times a moving Gaussian."""
    walls = {"a": ("reflecting", "absorbing")}
    grid = cf.Grid([(1, 3), (-4, 6)], (12, 36), names=["a", "z"], walls=walls)
    u0 = cf.FTTField.from_expression("sqrt(pi)/4*cos(pi*(a - 1)/4)*exp(-(z - 1)^2)", grid)
    return cf.solve(equation(noise), u0, 2.0, tol=1e-5, save_at=[0.25], **options)


def halt(u, t):
    if t > 0.3:
        raise StopIteration


def left(t, noise=0.5):
    return np.exp(-(noise**2) / 2 * (np.pi / 4) ** 2 * t)


def check(solution, noise=0.5):
    a, z = POINTS.T
    for t, u, absorbed in zip(solution.times, solution.states, solution.absorbed, strict=True):
        assert u.grid.names == ("a", "z")
        assert u.grid.walls == (("reflecting", "absorbing"), (None, None))
        exact = np.pi / 4 * np.cos(np.pi * (a - 1) / 4) * stats.norm.pdf(z, np.exp(-t), 0.5**0.5)
        np.testing.assert_allclose(u(POINTS), left(t, noise) * exact, atol=3e-5)
        np.testing.assert_allclose(absorbed, [[0, 1 - left(t, noise)], [0, 0]], atol=3e-5)


def test_a_file_opens_and_its_run_goes_on(tmp_path):
    loaded = cf.load(FILE)
    check(loaded)
    resumed = cf.PerStepSolver(equation(0.5), tol=1e-5).resume(loaded)
    assert resumed.times.tolist() == [0.25, 2]
    check(resumed)
    cf.save(tmp_path / "a.h5", resumed)
    again = cf.load(tmp_path / "a.h5")
    np.testing.assert_array_equal(again.history.absorbed, resumed.history.absorbed)
    np.testing.assert_array_equal(again.final(POINTS), resumed.final(POINTS))


def test_version_1_has_absorbed_nothing():
    solution = cf.load(DATA / "default-finished-v1.h5")
    np.testing.assert_array_equal(solution.absorbed, np.zeros((3, 2, 2)), strict=True)


def test_a_formula_is_saved_by_the_numbers_of_its_axes(tmp_path):
    grid = cf.Grid([(0, 1), (0, 2)], (5, 6), names=["b", "a"], walls={"a": (None, "absorbing")})
    u = cf.RidgeTensor(cf.FTTField.from_expression("a^2", grid))
    cf.save(tmp_path / "a.h5", u + u.coefficient("3*b"))
    loaded = cf.load(tmp_path / "a.h5")
    assert (loaded.grid, loaded.grid.names) == (grid, ("b", "a"))
    assert loaded([[0.4, 1.5]]) == pytest.approx([3.45])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda s: s["cores/0"].attrs.create("upper_wall", "sticky"), "unknown wall 'sticky'"),
        (lambda s: s["names"].write_direct(np.frombuffer(b"a\0a\0", np.uint8)), "distinct"),
        (lambda s: s["gamma"].write_direct(np.array([[1, 0.5], [0, 1]])), "tilts"),
    ],
)
def test_damage(tmp_path, damage, message):
    path = shutil.copy(FILE, tmp_path)
    with h5py.File(path, "r+") as file:
        damage(file["states/0"])
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        cf.load(path)


def test_exports(tmp_path):
    solution = cf.load(FILE)

    def table(what, **options):
        cf.export(tmp_path / "a.csv", solution, what, **options)
        return np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)

    for what in "moments", "absorbed", "history":
        rows = table(what)
        np.testing.assert_allclose(rows["absorbed_a_upper"], 1 - left(rows["time"]), atol=3e-5)
    assert table("moments", time=0.25)["mean_z"] == pytest.approx(np.exp(-0.25), abs=1e-4)
    rows = table("marginal", axes=["z", "a"], time=0.25)
    assert rows.dtype.names == ("z", "a", "u", "weight")
    assert rows["u"] @ rows["weight"] == pytest.approx(left(0.25), abs=3e-5)
    cf.export(tmp_path / "a.npz", solution, "absorbed", time=0.25)
    with np.load(tmp_path / "a.npz") as arrays:
        assert (arrays["names"].tolist(), arrays["absorbed"].shape) == (["a", "z"], (1, 2, 2))
    with pytest.raises(ValueError, match="only a solution"):
        cf.export(tmp_path / "a.npz", solution.final, "absorbed")


def test_no_name_of_an_axis_hides_a_column(tmp_path):
    grid = cf.Grid([(0, 1), (0, 2)], (5, 6), names=["file", "weight"], walls="reflecting")
    cf.export(tmp_path / "a.npz", cf.FTTField.from_expression("1", grid), "marginal", axes=[0, 1])
    with np.load(tmp_path / "a.npz") as arrays:
        assert list(arrays) == ["file", "weight", "u", "weight_"]


@pytest.mark.slow
def test_a_sweep_carries_it_all_between_processes(tmp_path):
    start = {"u0": cf.load(FILE).states[0], "t_start": 0.25}
    cases = [{"pde": equation(0.5), **start, "t_end": 1.0, "tol": 1e-5}]
    for reused in False, True:
        (case,) = cf.sweep(cf.solve, cases, tmp_path, workers=1)
        assert (case.error, case.reused) == (None, reused)
        assert case.result.final.grid.names == ("a", "z")
        assert case.result.absorbed[-1, 0, 1] == pytest.approx(left(0.25) - left(1), abs=3e-5)
