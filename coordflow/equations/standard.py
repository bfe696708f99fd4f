"""The equation interface, and the built-in equations."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

from coordflow.equations.noise import Noise
from coordflow.fields import checks
from coordflow.fields.parser import scalar_node
from coordflow.ridge.calculus import Parameters
from coordflow.ridge.tensor import RidgeTensor
from coordflow.ridge.vectors import DiffusionField, VectorField

CALCULI = ("ito", "stratonovich")


class Equation(ABC):
    """``u_t = rhs(u, t)``.

    Coefficients are numbers, expressions in ``x1 ... xd`` or the axes' names, ``t`` and named
    `parameters`, or functions ``f(x)`` or ``f(x, t)`` of ``(m, d)`` points.
    """

    #: Whether the integral of u is constant. Solvers then keep it so, and report the drift.
    conserves_mass = False
    #: The values of the names that its expressions use, and those of its walls.
    parameters: Parameters = None

    @abstractmethod
    def rhs(self, u: RidgeTensor, t: float) -> RidgeTensor:
        """The time derivative of `u`."""

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """The same equation with these of its `parameters` changed."""
        result = copy.copy(self)
        result.parameters = {**(self.parameters or {}), **values}
        result._read()
        return result

    def _read(self) -> None:  # noqa: B027
        """Read the coefficients, with the values of the parameters."""


class Advection(Equation):
    """``u_t + velocity·∇u = 0``.

    `velocity` is a list of coefficients, a matrix A for ``A @ x``, or a function that returns
    ``(m, d)``.
    """

    def __init__(self, velocity: Any, *, parameters: Parameters = None) -> None:
        self._given, self.parameters = velocity, dict(parameters or {})
        self._read()

    def _read(self) -> None:
        self._velocity = VectorField(self._given, "velocity", self.parameters)

    def rhs(self, u: RidgeTensor, t: float) -> RidgeTensor:
        return -u.advection(self._velocity, t)


class FokkerPlanck(Equation):
    """``u_t = -∇·(drift u) + Σ ∂i ∂j (diffusion_ij u)``.

    `drift` is given like a velocity. `diffusion` is one coefficient, a diagonal or a matrix of
    them, or a function that returns any of these. It may be singular.
    """

    conserves_mass = True
    _given_noise: tuple[Any, bool] | None = None

    def __init__(self, drift: Any, diffusion: Any, *, parameters: Parameters = None) -> None:
        self._given, self.parameters = (drift, diffusion), dict(parameters or {})
        self._read()

    def _read(self) -> None:
        self._drift = VectorField(self._given[0], "drift", self.parameters)
        self._diffusion = DiffusionField(self._given[1], self.parameters)
        self._noise = Noise(*self._given_noise, self.parameters) if self._given_noise else None

    @classmethod
    def from_sde(
        cls, drift: Any, noise: Any, calculus: str = "ito", *, parameters: Parameters = None
    ) -> Self:
        """The equation for the density of ``dx = drift dt + noise dW``.

        `noise` is one coefficient, a diagonal or a d by m matrix of them, or a function that
        returns any of these. `calculus` is ``"ito"`` or ``"stratonovich"``.
        """
        word = checks.one_of(calculus, CALCULI, "calculus")
        equation = cls(drift, 0.0, parameters=parameters)
        equation._given_noise = noise, word == "stratonovich"
        equation._read()
        return equation

    def rhs(self, u: RidgeTensor, t: float) -> RidgeTensor:
        if self._noise is None:
            return u.diffusion(self._diffusion, t) - u.divergence(self._drift, t)
        drift, diffusion = self._noise.coefficients(self._drift.nodes(u.grid), u, t)
        return u.diffusion(diffusion, t) - u.divergence(drift, t)


class AllenCahn(Equation):
    """``u_t = alpha Δu + u - u³``."""

    def __init__(self, alpha: Any, *, parameters: Parameters = None) -> None:
        self._given, self.parameters = alpha, dict(parameters or {})
        self._read()

    def _read(self) -> None:
        self._alpha = scalar_node(self._given, self.parameters)
        if self._alpha.op == "const":
            checks.positive(self._alpha.args[0], "alpha", zero=True)

    def rhs(self, u: RidgeTensor, t: float) -> RidgeTensor:
        return u.coefficient(self._alpha, t) * u.laplacian() + u - u**3
