"""What is saved comes back whole."""

import dataclasses
import math
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import coordflow as cf
from coordflow.storage import hdf5

VERSION_1 = Path(__file__).parent / "data" / "solution-v1.h5"


@pytest.fixture
def again(tmp_path):
    def through_file(obj):
        cf.save(tmp_path / "größe 1.h5", obj)
        return cf.load(str(tmp_path / "größe 1.h5"))

    return through_file


@pytest.mark.parametrize("name", ["mixed_field", "mixed_ridge", "solution", "unfinished"])
def test_everything_returns(name, request, again, same):
    obj = request.getfixturevalue(name)
    same(obj, again(obj))


def test_a_reduction_returns(u0, again, same):
    for reduction in cf.reduce_rank(u0), cf.Reduction(cf.RidgeTensor(u0)):
        same(reduction, again(reduction))


#: Every name that a run of the first release could leave in a file.
MEMORY = {
    "last_ratio": 0.7, "growth": math.inf, "hold_from": 4, "rest_until": 9, "turning": 1,
    "anchored": 1, "level": 1e-7, "noise": -0.0, "forced": 1, "band_1": 3.5, "given_band_0": 7,
    "given_band_1": 8, "given_middle_0": -1, "given_middle_1": 0, "given_reach_0": 2,
    "given_reach_1": 3, "next_look": 12, "look_gap": 4, "next_search": 40, "searched_rank": 11,
    "mass": 2.5, "mass_drift": 1e-9, "smooth_norm": math.nan, "discarded": 1e-5, "excess": 1e-6,
    "warned_face": 1, "warned_cap": 1, "rank_threshold": 19, "time_threshold": 0,
    "discarded_before": 1e-8, "provisional": 1,
}  # fmt: skip


def _load_with_memory(solution, path, memory):
    cf.save(path, solution)
    with h5py.File(path, "r+") as file:
        del file["run/memory"]
        hdf5.put_map(file["run"], "memory", memory, np.array([*memory.values()], dtype=float))
    return cf.load(path)


def test_warnings_and_pinned_axes_return(unfinished, again):
    assert len(unfinished.run_state.past) == 2
    state = dataclasses.replace(unfinished.run_state, pinned=[1])
    loaded = again(dataclasses.replace(unfinished, warnings=("∂u\nmore", ""), run_state=state))
    assert loaded.warnings == ("∂u\nmore", "")
    assert loaded.run_state.pinned == [1]


def test_the_memory_keeps_its_names_and_drops_unknown_ones(unfinished, tmp_path, again, same):
    unknown = {"a/b": math.inf, "": -0.0, "Γ": math.nan, "count": 3, "band_width": 1}
    loaded = _load_with_memory(unfinished, tmp_path / "a.h5", MEMORY | unknown)
    same(loaded, again(loaded))
    cf.save(tmp_path / "b.h5", loaded)
    with h5py.File(tmp_path / "b.h5") as file:
        memory = hdf5.get_map(file["run"], "memory", float)
    later = dict.fromkeys(
        [
            "stiff_active",
            "stiff_grown",
            "stiff_harm",
            "stiff_resting",
            "stiff_inherited",
            "stiff_next_plan",
            "rounded",
        ],
        0,
    )
    later |= dict.fromkeys(["walls_grace_from", "walls_grace", "walls_largest_norm"], 0)
    later |= {"cut": 0, "doubt": 0, "exponent": 0}
    strictness = dict.fromkeys(["stiff_strictness", "stiff_foreseen"], 1)
    np.testing.assert_equal(memory, MEMORY | later | strictness)


def test_names_missing_from_the_memory_get_their_defaults(unfinished, tmp_path):
    state = _load_with_memory(unfinished, tmp_path / "a.h5", {"count": 3}).run_state
    assert all(part == type(part)() for part in state.parts().values())


def test_a_count_in_the_memory_must_be_finite(unfinished, tmp_path):
    with pytest.raises(ValueError, match="next_look = inf"):
        _load_with_memory(unfinished, tmp_path / "a.h5", {"next_look": math.inf})


def test_a_solution_made_by_hand_returns(mixed_ridge, again, same):
    made = cf.Solution(np.array([2.0]), (mixed_ridge,), cf.StopReason.FINISHED, cf.History())
    same(made, again(made))


def test_history_columns_go_by_name(solution, tmp_path):
    cf.save(tmp_path / "a.h5", solution)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        del file["history/tail"]
        file["history/later"] = np.arange(len(solution.history))
        file["history"].attrs["columns"] = " ".join(sorted(file["history"], reverse=True))
    history = cf.load(tmp_path / "a.h5").history
    assert np.isnan(history.tail).all()
    np.testing.assert_array_equal(history.face, solution.history.face)


def test_a_loaded_function_reduces_as_the_original_does(u0, again, same):
    for u in u0, cf.RidgeTensor(u0, [[1, 0.3], [-0.2, 2]], [1, 2]).transform([[1, 0.4], [0, 1]]):
        same(cf.reduce_rank(u).ridge, cf.reduce_rank(again(u)).ridge)


def test_a_summand_that_does_not_decay_returns(u0, again):
    u = cf.RidgeTensor(u0, [[1, 0.3], [-0.2, 2]])
    loaded = again(u + u.coefficient("-2**x1 + sin(x2)**2 / (1 - x1) - (-x2)**3"))
    expected = -(2.0**30) + math.sin(-40) ** 2 / -29 - 40**3
    assert loaded([[30, -40]]) == pytest.approx([expected], rel=1e-14)
    with pytest.raises(ValueError, match="Python function"):
        again(u + u.coefficient(lambda x: np.interp(x[:, 0], [0, 1], [0, 2])))


def test_a_field_from_a_lambda_returns(u0, again, same):
    u = cf.FTTField.from_function(lambda x: np.exp(-(x**2).sum(axis=1)), u0.grid)
    same(u, again(u))


def test_metadata(mixed_field, tmp_path):
    metadata = {"note": "naïve\n" * 20_000, "a/b": "", "": "c"}
    cf.save(tmp_path / "a.h5", mixed_field, metadata=metadata)
    assert cf.read_metadata(tmp_path / "a.h5") == metadata
    for wrong in 3, "a\0b":
        with pytest.raises(TypeError, match=r"text to text.* entry \('n', .{1,9}\)$"):
            cf.save(tmp_path / "a.h5", mixed_field, metadata=metadata | {"n": wrong})


def test_one_long_text_does_not_pad_the_others(mixed_field, tmp_path):
    metadata = {f"key {i}": "short" for i in range(200)} | {"k" * 10**5: "v" * 10**6}
    cf.save(tmp_path / "a.h5", mixed_field, metadata=metadata)
    assert (tmp_path / "a.h5").stat().st_size < 1.2e6
    assert cf.read_metadata(tmp_path / "a.h5") == metadata


@st.composite
def ridges(draw):
    numbers, positive = st.floats(-1e3, 1e3), st.floats(1e-3, 1e3)
    fourier = st.builds(
        lambda lower, length, *rest: cf.FourierAxis(lower, lower + length, *rest),
        numbers, positive, st.integers(1, 6), st.booleans(),
    )  # fmt: skip
    hermite = st.builds(cf.HermiteAxis, st.integers(2, 6), numbers, positive)
    grid = cf.Grid(draw(st.lists(fourier | hermite, min_size=1, max_size=12)))
    d = grid.ndim
    ranks = [1, *draw(st.lists(st.integers(1, 3), min_size=d - 1, max_size=d - 1)), 1]
    values = st.floats(allow_nan=False, allow_infinity=False)
    cores = [
        draw(arrays(float, (ranks[k], n, ranks[k + 1]), elements=values))
        for k, n in enumerate(grid.shape)
    ]
    skew = draw(arrays(float, (d, d), elements=st.floats(-0.5 / d, 0.5 / d)))
    gamma = np.eye(d) + np.where(grid.periodic, 0, skew)
    return grid, cores, gamma, draw(arrays(float, d, elements=numbers))


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(ridges())
def test_any_ridge_tensor_returns_bit_for_bit(tmp_path_factory, parts):
    grid, cores, gamma, shift = parts
    path = tmp_path_factory.getbasetemp() / "any.h5"
    cf.save(path, cf.RidgeTensor(cf.FTTField(cores, grid), gamma, shift))
    loaded = cf.load(path)
    assert loaded.grid == grid
    for ours, theirs in zip(
        [*cores, gamma, shift], [*loaded.field.cores, loaded.gamma, loaded.shift]
    ):
        assert (ours.shape, ours.tobytes()) == (theirs.shape, theirs.tobytes())


def test_the_documented_layout_can_be_read_with_h5py_alone(mixed_ridge, tmp_path):
    cf.save(tmp_path / "a.h5", mixed_ridge)
    with h5py.File(tmp_path / "a.h5") as file:
        assert dict(file.attrs) == {"format": b"coordflow", "version": 3, "kind": b"ridge"}
        assert file["gamma"][0].tolist() == [1, 0.5, -2]
        assert dict(file["cores/1"].attrs) == {
            "axis": b"hermite", "size": 7, "center": 0.3, "scale": 1.5,
        }  # fmt: skip
        dense = np.einsum("aib,bjc,ckd->ijk", *(file[f"cores/{k}"][()] for k in range(3)))
    np.testing.assert_allclose(dense, mixed_ridge.field.to_dense(), atol=1e-14)


def _heat(points, t):
    """The solution of ``u_t = 0.1 Δu`` in the version-1 file."""
    covariance = np.array([[1.0, 0.3], [0.3, 0.5]]) + 0.2 * t * np.eye(2)
    z = points[:, 1:] - [0.5, -1]
    bump = np.exp(-0.5 * np.sum(z @ np.linalg.inv(covariance) * z, axis=1))
    wave = 2 + math.exp(-0.1 * t) * np.sin(points[:, 0])
    return wave * bump / (2 * math.pi * math.sqrt(np.linalg.det(covariance)))


def test_the_version_1_file_loads_and_resumes():
    """Never write this file again: it stands for those that users already have."""
    loaded = cf.load(VERSION_1)
    points = np.random.default_rng(0).normal([3, 0.5, -1], 1, (200, 3))
    assert cf.read_metadata(VERSION_1) == {"equation": "0.1*laplace(u)"}
    assert (loaded.stop_reason, loaded.times.tolist()) == ("stopped", [0, 0.25])
    assert loaded.final.grid.periodic == (True, False, False)
    assert loaded.final.grid.axes[2] == cf.HermiteAxis(22, 0.0, 1.05)
    np.testing.assert_allclose(loaded.history.time, np.arange(26) / 100, atol=1e-14)
    np.testing.assert_allclose(loaded.history.mass, 4 * math.pi, rtol=1e-5)
    solver = cf.FixedFrameSolver(cf.PDE("0.1*laplace(u)"), dt=0.01, tol=1e-7, scheme="ab3")
    whole = solver.resume(loaded)
    assert whole.times.tolist() == [0, 0.25, 0.4, 0.5]
    for time, u in zip(whole.times, whole.states, strict=True):
        np.testing.assert_allclose(u(points), _heat(points, time), atol=1e-5)
