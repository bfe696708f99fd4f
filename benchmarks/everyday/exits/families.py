"""Each problem is one on a line, which the solver is not told.

Further axes either relax on their own, so that the answer is a product, or are driven by the line
without acting back. Backward questions also see them sheared, and balls have a swirl around them.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.integrate import quad

from benchmarks.everyday.exits.line import Line, value
from benchmarks.everyday.exits.query import Query
from coordflow.problems.arrays import Array

_SALT, _POINTS, _SAVES = 5, 40, 60
# The line goes on so far beyond an open end.
_FAR = 6.0


def _between(rng: Generator, low: float, high: float) -> float:
    return round(float(rng.uniform(low, high)), 2)


def _pick(rng: Generator, *options: Any) -> Any:
    return options[rng.integers(len(options))]


def _signal(rng: Generator, low: float, high: float) -> Any:
    size = _between(rng, low, high)
    return _pick(rng, size, size, f"{size}*(1 + sin({_between(rng, 1, 6)}*t)/2)", f"{size}*exp(-t)")


def _drift(rng: Generator, confining: bool = False) -> str:
    a, b = _between(rng, -1, 1), _between(rng, 0.5, 2)
    wells = [
        f"{a} - {b}*{{x}}",
        f"{b}*({{x}} - {{x}}**3) + {a}/4",
        f"{a} - {b}*{{x}} + sin(2*{{x}})",
    ]
    return _pick(rng, *wells, *[] if confining else [str(a), f"{a} + {b}*cos({{x}})"])


def _diffusion(rng: Generator) -> str:
    size = _between(rng, 0.1, 0.8)
    return _pick(rng, str(size), str(size), f"{size}*(1 + tanh({{x}})/2)")


def _typed(wall: dict[str, Any] | None, factor: str = "") -> str:
    if not wall:
        return "None" if wall is None else "'reflecting'"
    own = {
        k: f"({x}){factor}" if factor and x and k in ("value", "slope", "flux") else x
        for k, x in wall.items()
    }
    return f"cf.Wall({', '.join(f'{key}={entry!r}' for key, entry in own.items())})"


def _grid(d: int, ends: tuple[float, float], walls: Any, factor: str = "") -> str:
    pair = ", ".join(_typed(wall, factor) for wall in walls)
    return f"cf.Grid({[ends, *[(-5, 5)] * (d - 1)]}, 64, walls={{0: ({pair})}})"


def _line(drift: str, diffusion: str, ends: Any, walls: Any, cuts: Any, degree: int) -> Line:
    lower, upper = (
        end + way * _FAR * (wall is None) for end, way, wall in zip(ends, (-1, 1), walls)
    )
    even = np.linspace(lower, upper, math.ceil((upper - lower) / 1.0) + 1).tolist()
    clear = [x for x in even[1:-1] if all(abs(x - cut) > 0.1 for cut in cuts)]
    return Line(
        drift,
        diffusion,
        sorted({lower, *clear, *cuts, upper}),
        tuple(w or {} for w in walls),
        degree,
    )


def _equation(drifts: list[str], diffusion: Any) -> str:
    return f"cf.FokkerPlanck({drifts}, {diffusion})"


def _forward(rng: Generator, d: int, tol: float, name: str, walls: Any, point: bool) -> Query:
    """The other axes are at rest in a Gaussian, or for a point they relax to it."""
    ends, end = (-_between(rng, 0.6, 1.5), _between(rng, 0.6, 1.5)), _between(rng, 0.5, 3)
    walls = walls(ends, end)
    drift, diffusion = _drift(rng, None in walls), _diffusion(rng)
    others = [f"x{k}" for k in range(2, d + 1)]
    pde = _equation(
        [drift.format(x="x1"), *(f"-{x}" for x in others)],
        [diffusion.format(x="x1"), *[0.25] * (d - 1)],
    )
    factor = "".join(f"*exp(-2*{x}**2)/sqrt(pi/2)" for x in others)
    place, variance = _between(rng, -0.3, 0.3), 0.25 * (1 - point * math.exp(-2 * end))
    profile = _pick(
        rng, f"exp(-({{x}} - {place})**2/0.03)", *["1 + sin({x})/2"] * (None not in walls)
    )
    grid = _grid(d, ends, walls, factor)
    start = f"cf.FTTField.from_expression('({profile.format(x='x1')}){factor}', {grid}, 1e-10)"
    start = f"cf.point({[place, *[0.0] * (d - 1)]}, {grid})" if point else start
    if not point and None in walls:
        start = start.replace(str(ends), str((ends[0] - 1, ends[1])))
    times, cuts = (
        np.linspace(0, end, _SAVES + 1)[1:],
        [w["reset"] for w in walls if w and "reset" in w],
    )
    places, rest = rng.uniform(*ends, _POINTS), rng.normal(0, 0.4, (_POINTS, d - 1))
    counted = [bool(wall) for wall in walls]

    def line(degree: int) -> Line:
        return _line(drift, diffusion, ends, walls, cuts, degree)

    def truth(degree: int) -> list[Array]:
        own = line(degree)
        masses = (
            own.rows(np.array([place]))[0]
            if point
            else value(profile, own.places(0)) * own.weights()
        )
        values, fluxes = own.forward(masses, times)
        bell = np.exp(-(rest**2).sum(axis=1) / (2 * variance)) / (math.tau * variance) ** (
            (d - 1) / 2
        )
        return [own.rows(places) @ values * bell, fluxes[:, counted]]

    def read(solution: Any) -> list[Array]:
        points = np.column_stack([line(4).places(end, places), rest])
        return [solution.final(points), solution.flux[1:, 0, counted]]

    call = f"cf.solve({pde}, {start}, {end}, tol={tol:g}, save_every={end}/{_SAVES})"
    return Query(call=call, read=read, truth=truth, tol=tol, ndim=d, name=name, t_end=end)


def conditions(rng: Generator, d: int, tol: float) -> Query:
    def wall() -> dict[str, Any]:
        return _pick(
            rng,
            {"value": _signal(rng, 0.2, 2)},
            {"slope": _signal(rng, -1, 1)},
            {"flux": _signal(rng, -1, -0.1)},
            {"rate": _signal(rng, 0.2, 5)},
            {"rate": _between(rng, 0.5, 20), "flux": _signal(rng, -2, -0.5)},
        )

    walls = _pick(rng, wall(), wall(), {}, {"value": 0}, None), wall()
    name = " and ".join("+".join(w) if w else "none" for w in walls)
    return _forward(rng, d, tol, name, lambda *_: walls, point=False)


def _moving(rng: Generator, place: float, end: float) -> dict[str, Any]:
    shrink = _between(rng, -0.4, 0.6)
    shape = _pick(
        rng, f"1 - {shrink}*t/{end}", f"exp(-{shrink}*t/{end})", f"1 + {shrink}/2*sin(3*t)"
    )
    return _pick(rng, {"value": 0}, {"value": 0}, {"rate": 2.0}) | {"at": f"{place}*({shape})"}


def moving(rng: Generator, d: int, tol: float) -> Query:
    def walls(ends: tuple[float, float], end: float) -> Any:
        return _pick(rng, _moving(rng, ends[0], end), {"value": 0}, {}), _moving(rng, ends[1], end)

    return _forward(rng, d, tol, "bounds", walls, point=True)


def _resetting(rng: Generator) -> Any:
    upper = _pick(rng, {"value": 0}, {"value": 0}, {"rate": _between(rng, 1, 9)})
    return _pick(rng, None, None, {}, {"value": 0}), upper | {"reset": _between(rng, -0.4, 0.4)}


def resets(rng: Generator, d: int, tol: float) -> Query:
    return _forward(rng, d, tol, "firing", lambda *_: _resetting(rng), point=bool(rng.integers(2)))


def _driven(
    rng: Generator, d: int, drift: str, diffusion: str, sheared: bool
) -> tuple[str, str, Array]:
    """An equation whose first coordinate s goes by itself, s as text, and the matrix from it and
    the others to the axes.
    """
    shear = [_between(rng, -0.6, 0.6) * (sheared and k < 2) for k in range(d - 1)]
    s = "(x1" + "".join(f" + {a}*x{k}" for k, a in enumerate(shear, 2) if a) + ")"
    others = [
        f"{_between(rng, -1, 1)}*{s if k == 2 else f'x{k - 1}'} - {_between(rng, 0.7, 2)}*x{k}"
        for k in range(2, d + 1)
    ]
    first = drift.format(x=s) + "".join(f" - {a}*({f})" for a, f in zip(shear, others) if a)
    matrix = np.eye(d)
    matrix[0, 1:] = np.negative(shear)
    spread = (0.3 * matrix[:, 1:] @ matrix[:, 1:].T).round(12).tolist()
    spread[0][0] = f"{spread[0][0]} + {diffusion.format(x=s)}"
    return _equation([first, *others], spread), s, matrix


def _backward(
    rng: Generator, d: int, walls: Any, ends: Any, drift: str, diffusion: str
) -> tuple[str, str, str, Array, Array]:
    """The equation, s, the start, and places on the line with their points."""
    free = walls == (None, None)
    pde, s, matrix = _driven(
        rng, d, drift, diffusion, sheared=free and d < 4 and bool(rng.integers(2))
    )
    start = f"cf.RidgeTensor.gaussian({[0.0] * d}, {(0.09 * matrix @ matrix.T).round(12).tolist()})"
    if not free:
        squares = " + ".join(f"x{k}**2" for k in range(1, d + 1))
        box = ends[0] - 2 * (walls[0] is None), ends[1]
        start = (
            f"cf.FTTField.from_expression('exp(-({squares})/0.18)', {_grid(d, box, walls)}, 1e-10)"
        )
    own = rng.normal(0, 0.3, (_POINTS, d)).clip(-0.55, 0.55)
    return pde, s, start, own[:, 0], own @ matrix.T


def expected(rng: Generator, d: int, tol: float) -> Query:
    ends, end, strike = (
        (-_between(rng, 0.7, 1.5), _between(rng, 0.7, 1.5)),
        _between(rng, 0.3, 2),
        _between(rng, -0.5, 0.5),
    )
    barrier = {"value": 0}
    walls = _pick(
        rng,
        *[(None, None)] * 4,
        (None, barrier),
        ({}, {"rate": 2.0}),
        _resetting(rng),
        (barrier, _moving(rng, ends[1], end)),
    )
    drift, diffusion = _drift(rng, None in walls), _diffusion(rng)
    drift = _pick(rng, drift, drift, f"{drift} + sin(3*t)/2")
    stays = not (walls[1] or {}).get("at")
    kinks = [f"max({{x}} - {strike}, 0)", f"({{x}} > {strike})", f"abs({{x}} - {strike})"]
    payoff = _pick(rng, "exp({x})", "{x}**2", *kinks * stays)
    discount, running = _pick(rng, 0, 0.05, "0.3*{x}**2"), _pick(rng, 0, 0, 1, "cos({x})*exp(-t)")
    pde, s, start, places, points = _backward(rng, d, walls, ends, drift, diffusion)
    cuts = [strike, *(w["reset"] for w in walls if w and "reset" in w)]

    def truth(degree: int) -> list[Array]:
        line = _line(drift, diffusion, ends, walls, cuts, degree)
        return [line.rows(places) @ line.expected(payoff, end, discount, running)]

    texts = [repr(str(each).format(x=s)) for each in (payoff, discount, running)]
    call = f"cf.expected({pde}, {texts[0]}, {start}, {end}, {texts[1]}, {texts[2]}, tol={tol:g})"
    return Query(
        call=call,
        read=lambda f: [f(points)],
        truth=truth,
        tol=tol,
        ndim=d,
        name=payoff.format(x="s"),
        t_end=end,
    )


def exit_time(rng: Generator, d: int, tol: float) -> Query:
    ends, moment, zero = (
        (-_between(rng, 0.6, 1.5), _between(rng, 0.6, 1.3)),
        _pick(rng, 1, 1, 2),
        {"value": 0},
    )
    walls = _pick(
        rng, (None, zero), (zero, zero), ({}, zero), (None, {"rate": _between(rng, 0.5, 5)})
    )
    drift, diffusion = _drift(rng, None in walls), _diffusion(rng)
    as_region = walls[0] != {} and walls[1] == zero and bool(rng.integers(3))
    pde, s, start, places, points = _backward(
        rng, d, (None, None) if as_region else walls, ends, drift, diffusion
    )
    target = f"{s} > {ends[1]}" + f" or {s} < {ends[0]}" * bool(walls[0]) if as_region else None

    def truth(degree: int) -> list[Array]:
        line = _line(drift, diffusion, ends, walls, [], degree)
        return [line.rows(places) @ line.time(moment)]

    call = f"cf.exit_time({pde}, {start}, {target!r}, {moment}, tol={tol:g})"
    return Query(
        call=call, read=lambda f: [f(points)], truth=truth, tol=tol, ndim=d, name=f"moment {moment}"
    )


def committor(rng: Generator, d: int, tol: float) -> Query:
    ends, drift, diffusion = (
        (-_between(rng, 0.6, 1.2), _between(rng, 0.6, 1.2)),
        _drift(rng, True),
        _diffusion(rng),
    )
    pde, s, start, places, points = _backward(rng, d, (None, None), ends, drift, diffusion)

    def potential(x: float) -> float:
        return quad(lambda y: value(drift, y) / value(diffusion, y), 0, x, epsabs=1e-12)[0]

    def truth(degree: int) -> list[Array]:
        line = _line(drift, diffusion, ends, ({}, {}), [], degree)
        mass = quad(lambda x: math.exp(potential(x)) / value(diffusion, x), -9, 9, points=ends)[0]
        rate = 1 / mass / quad(lambda x: math.exp(-potential(x)), *ends)[0]
        return [line.rows(places) @ line.committor(), *[np.array([rate])] * (d < 3)]

    def read(q: Any) -> list[Array]:
        return [q(points), *([np.array([q.rate])] if d < 3 else [])]

    call = f"cf.committor({pde}, {start}, '{s} < {ends[0]}', '{s} > {ends[1]}', tol={tol:g})"
    return Query(call=call, read=read, truth=truth, tol=tol, ndim=d, name="half-spaces")


def balls(rng: Generator, d: int, tol: float) -> Query:
    """The line is that of the squared radius."""
    d = min(max(d, 2), 3)
    tol, centre = max(tol, 1e-4 if d == 2 else 3e-3), [_between(rng, -1, 1) for _ in range(d)]
    pull, swirl, spread = _between(rng, 0.3, 2), _between(rng, -2, 2), _between(rng, 0.2, 0.8)
    x = [f"(x{k} - {c})" for k, c in enumerate(centre, 1)]
    drifts = [f"{swirl}*{x[1]}", f"{-swirl}*{x[0]}", "0"]
    pde = _equation([f"{f} - {pull}*{each}" for f, each in zip(drifts, x)], spread)
    square, inner, outer = (
        " + ".join(f"{each}**2" for each in x),
        _between(rng, 0.2, 0.5),
        _between(rng, 1, 2),
    )
    name, zero = _pick(rng, "leaving", "entering", "shell"), {"value": 0}
    ends, walls, near = {
        "leaving": ((0.0, outer), ({}, zero), (0.0, outer)),
        "entering": (
            (inner, inner + 60 * spread / pull),
            (zero, {}),
            (inner, inner + spread / pull),
        ),
        "shell": ((inner, outer), ({}, {}), (inner, outer)),
    }[name]
    places, ways = rng.uniform(*near, _POINTS), rng.normal(size=(_POINTS, d))
    points = centre + ways * (places / (ways**2).sum(axis=1))[:, None] ** 0.5
    start = f"cf.RidgeTensor.gaussian({centre}, {round(near[1] / d, 2)})"
    inside, outside = f"'{square} < {inner}'", f"'{square} > {outer}'"
    call = f"cf.committor({pde}, {start}, {inside}, {outside}, tol={tol:g})"
    if name != "shell":
        call = (
            f"cf.exit_time({pde}, {start}, {outside if name == 'leaving' else inside}, tol={tol:g})"
        )

    def truth(degree: int) -> list[Array]:
        edges = (ends[0] + np.ptp(ends) * np.linspace(0, 1, 9) ** 2).tolist()
        line = Line(
            f"{2 * d * spread} - {2 * pull}*{{x}}", f"{4 * spread}*{{x}}", edges, walls, degree
        )
        return [line.rows(places) @ (line.committor() if name == "shell" else line.time(1))]

    return Query(call=call, read=lambda f: [f(points)], truth=truth, tol=tol, ndim=d, name=name)


FAMILIES: dict[str, Callable[[Generator, int, float], Query]] = {
    "conditions": conditions,
    "moving": moving,
    "resets": resets,
    "expected": expected,
    "exit-time": exit_time,
    "committor": committor,
    "balls": balls,
}


def exits_candidate(seed: int, attempt: int) -> Query:
    family = list(FAMILIES)[seed % len(FAMILIES)]
    d = int(np.random.default_rng([seed, _SALT]).choice([1, 2, 3, 5], p=[0.45, 0.35, 0.15, 0.05]))
    rng = np.random.default_rng([seed, _SALT, attempt + 1])
    tol = float(rng.choice([1e-3, 1e-4] if d > 2 else [1e-3, 1e-4, 1e-5, 1e-6]))
    return replace(FAMILIES[family](rng, d, tol), seed=seed, family=family)
