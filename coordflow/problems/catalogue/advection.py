"""Advection. The paper writes ``u_t = f·∇u``, so each velocity here is its ``−f``."""

import numpy as np

from coordflow.problems.arrays import Array, cube, plane_rotation, space_rotation
from coordflow.problems.catalogue.parts import bumps, linear_text
from coordflow.problems.models import Linear, Transport
from coordflow.problems.problem import Problem
from coordflow.problems.references.characteristics import Characteristics
from coordflow.problems.references.closed_forms import FreeStreaming, LinearFlow

# The stream function is Θ(x1) Θ(x2), with Θ the first mode of a clamped beam of length 30.
_WAVE = 4.73 / 30
_COS, _COSH = float(1 / np.cos(4.73 / 2)), float(1 / np.cosh(4.73 / 2))
_OBLIQUE = plane_rotation(np.pi / 4)


def _vortex_velocity(x: Array) -> Array:
    s = _WAVE * x
    theta = _COS * np.cos(s) - _COSH * np.cosh(s)
    slope = -_WAVE * (_COS * np.sin(s) + _COSH * np.sinh(s))
    return np.stack([-theta[:, 0] * slope[:, 1], slope[:, 0] * theta[:, 1]], axis=1)


def vortex() -> Problem:
    start, text = bumps(8**0.25 / np.sqrt(np.pi), ([1 / 4, 2], -2, np.eye(2)))
    phases = [f"{_WAVE!r}*x1", f"{_WAVE!r}*x2"]
    theta = [f"({_COS!r}*cos({s}) - {_COSH!r}*cosh({s}))" for s in phases]
    fall = [f"({_WAVE * _COS!r}*sin({s}) + {_WAVE * _COSH!r}*sinh({s}))" for s in phases]
    return Problem(
        name="vortex",
        label="E3",
        summary="A Gaussian wound up by a vortex",
        bounds=cube(15, 2),
        shape=(200, 200),
        function=start,
        expression=text,
        model=Transport(_vortex_velocity, (f"{theta[0]}*{fall[1]}", f"-{fall[0]}*{theta[1]}")),
        t_end=30.0,
        reference=Characteristics(start, _vortex_velocity, walls=cube(15, 2)),
        point_values={(2.4, -1.5): 0.939463, (2, -2): 0.513040},
        figures={
            "rank_by_time": {5: 10, 10: 15, 15: 19, 20: 21, 25: 20, 30: 18},
            "final_ranks": (18,),
            "best_ranks": (10,),
        },
        published={
            "error": 8e-4,
            "threshold": {"rank_threshold": 15, "rank_increment": 0},
            "threshold_reducer": {"step": 1e-4, "max_iter": 2000, "eta": 0.1},
            "per_step_reducer": {"step": 1e-3, "max_iter": 1},
        },
    )


def _oblique_velocity(x: Array) -> Array:
    return -np.exp(-((x @ _OBLIQUE.T) ** 2) @ np.array([[1 / 20, 1 / 10], [1 / 10, 1 / 20]]))


def oblique_advection() -> Problem:
    start, text = bumps(1, ([3, 3], 0, np.eye(2)))
    z1, z2 = (f"({linear_text(row)})" for row in _OBLIQUE)
    velocity = (f"-exp(-{z1}**2/20 - {z2}**2/10)", f"-exp(-{z1}**2/10 - {z2}**2/20)")
    return Problem(
        name="oblique-advection",
        label="E4",
        summary="Advection by a velocity that separates only in a turned frame",
        bounds=cube(15, 2),
        shape=(200, 200),
        function=start,
        expression=text,
        model=Transport(_oblique_velocity, velocity),
        t_end=5.0,
        reference=Characteristics(start, _oblique_velocity),
        frame=_OBLIQUE.T,
        point_values={(0, 0): 0.0022174, (-3, -3): 0.8875912, (-2, -3): 0.3179846},
        figures={"final_ranks": (23,)},
        published={
            "error": 8e-4,
            "scheme": "ab3",
            "dt": 1e-3,
            "operator_terms": {"cartesian": 16, "frame": 2},
            "seconds": {"cartesian": 72, "frame": 31},
        },
    )


def _velocity_3d(x: Array) -> Array:
    return -np.stack([np.sin(x[:, 1]) / 3, np.cos(x[:, 2]) / 2, x[:, 0] / 2], axis=1)


def advection_3d() -> Problem:
    rotation = space_rotation(np.pi / 4, np.pi / 7, np.pi / 4)
    widths = np.array([3, 1 / 10, 3])
    start, text = bumps(np.prod(np.pi * widths) ** -0.5, (widths, 0, rotation))
    return Problem(
        name="advection-3d",
        label="E6",
        summary="A thin tilted Gaussian bent by a nonlinear flow in 3D",
        bounds=cube(12, 3),
        shape=(200,) * 3,
        function=start,
        expression=text,
        model=Transport(_velocity_3d, ("-sin(x2)/3", "-cos(x3)/2", "-x1/2")),
        t_end=1.0,
        reference=Characteristics(start, _velocity_3d),
        frame=rotation.T,
        point_values={(0, 0, 0): 0.1312432, (0, -0.5, 0): 0.1842828, (0.5, -0.5, 0.5): 0.1494004},
        figures={"ranks": (38, 32), "final_ranks": (29, 31), "final_ranks_in_frame": (25, 28)},
        published={
            "threshold": {"rank_threshold": 15, "rank_increment": 5},
            "threshold_reducer": {"step": 1e-4, "eta": 0.1},
            "reduction_times": (0.25, 0.59, 0.9),
            "seconds": {"cartesian": 413, "frame": 173, "adaptive": 299},
        },
    )


def advection_5d() -> Problem:
    eye = np.eye(5)
    start, text = bumps(
        1 / 25.249574,
        ([1 / 2, 2, 1 / 2, 3, 1 / 2], [1, 1, 1, -1, 1], eye),
        ([1, 1 / 3, 2, 1, 1 / 2], [0, 0, 3 / 2, -1 / 2, 1 / 2], eye),
    )
    matrix = np.array([eye[1], -eye[2], -eye[4], eye[1], eye[2]])
    return Problem(
        name="advection-5d",
        label="E7",
        summary="Two Gaussians in a linear flow in 5D, of rank 2 in the frame that follows it",
        bounds=cube(12, 5),
        shape=(200,) * 5,
        function=start,
        expression=text,
        model=Transport(Linear(matrix), ("x2", "-x3", "-x5", "x2", "x3")),
        t_end=1.0,
        reference=LinearFlow(start, matrix, np.zeros((5, 5))),
        point_values={(0, 0, 0, 0, 0): 0.00611623, (-1, 0, 0, 1, -1): 0.02549697},
        figures={
            "marginal_axes": (3, 4),
            "marginal_values": {(0, 0): 0.0196468, (1, -1): 0.1488156},
            "final_ranks_of_second_term": (15, 141, 81, 20),
            "best_ranks": (2, 2, 2, 2),
        },
        published={
            "marginal_error": 6e-4,
            "per_step_reducer": {"step": 5e-4, "max_iter": 1},
            "seconds": {"cartesian": 2046, "adaptive": 2035},
        },
    )


def _perturbed_maxwellian(x: Array) -> Array:
    return (1 + 0.5 * np.cos(x[:, 0])) * np.exp(-(x[:, 1] ** 2) / 2)


def free_streaming() -> Problem:
    return Problem(
        name="free-streaming",
        label="E11",
        summary="Kinetic free streaming on a periodic axis, of rank 1 in a sheared frame",
        bounds=((0.0, 2 * np.pi), (-8.0, 8.0)),
        shape=(16, 64),
        periodic=(True, False),
        function=_perturbed_maxwellian,
        expression="(1 + 0.5*cos(x1))*exp(-x2**2/2)",
        model=Transport(Linear(np.array([[0.0, 1.0], [0.0, 0.0]])), ("x2", "0")),
        t_end=100.0,
        reference=FreeStreaming(_perturbed_maxwellian),
        figures={"best_ranks": (1,)},
    )


def _pendulum_velocity(x: Array) -> Array:
    return np.stack([x[:, 1], -np.sin(x[:, 0])], axis=1)


def pendulum() -> Problem:
    start, text = bumps(1, ([0.18, 0.08], [-1, 0], np.eye(2)))
    return Problem(
        name="pendulum",
        summary="An ensemble of pendulums, released near an angle of one radian",
        bounds=cube(6, 2),
        shape=(192, 192),
        function=start,
        expression=text,
        model=Transport(_pendulum_velocity, ("x2", "-sin(x1)")),
        t_end=3.0,
        reference=Characteristics(start, _pendulum_velocity),
    )


def _duffing_velocity(x: Array) -> Array:
    q = x[:, 0]
    return np.stack([x[:, 1], -q - q * q * q / 4], axis=1)


def duffing() -> Problem:
    start, text = bumps(1, ([0.08, 0.18], [-1, 0], np.eye(2)))
    return Problem(
        name="duffing",
        summary="An ensemble of undamped Duffing oscillators with a hardening spring",
        bounds=cube(5, 2),
        shape=(160, 160),
        function=start,
        expression=text,
        model=Transport(_duffing_velocity, ("x2", "-x1 - x1**3/4")),
        t_end=3.0,
        reference=Characteristics(start, _duffing_velocity),
    )
