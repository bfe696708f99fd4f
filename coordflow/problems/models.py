"""Equations as plain data, which both the library and the references can read."""

from dataclasses import dataclass

import numpy as np

from coordflow import equations
from coordflow.problems.arrays import Array, Function


@dataclass(frozen=True, eq=False)
class Linear:
    """The vector field ``matrix @ x``."""

    matrix: Array

    def __call__(self, points: Array) -> Array:
        return points @ self.matrix.T


@dataclass(frozen=True, eq=False)
class Transport:
    """``u_t + velocity·∇u = 0``. The library is given ``expressions`` where there are any."""

    velocity: Function
    expressions: tuple[str, ...] | None = None

    def equation(self) -> equations.Advection:
        return equations.Advection(_coefficient(self.velocity, self.expressions))


@dataclass(frozen=True, eq=False)
class DriftDiffusion:
    """``u_t = −∇·(drift u) + Σ D_ij ∂i∂j u``, with ``D`` a constant matrix or a number."""

    drift: Function
    diffusion: float | Array
    expressions: tuple[str, ...] | None = None

    def diffusion_matrix(self, d: int) -> Array:
        diffusion = np.asarray(self.diffusion, dtype=float)
        return diffusion if diffusion.ndim else diffusion * np.eye(d)

    def equation(self) -> equations.FokkerPlanck:
        return equations.FokkerPlanck(_coefficient(self.drift, self.expressions), self.diffusion)


@dataclass(frozen=True, eq=False)
class VaryingDiffusion:
    """``u_t = −∇·(drift u) + Δ(diffusion u)``, with one value of the diffusion at each point."""

    drift: Function
    diffusion: Function
    expressions: tuple[str, ...] | None = None
    diffusion_expression: str | None = None

    def equation(self) -> equations.FokkerPlanck:
        drift = _coefficient(self.drift, self.expressions)
        return equations.FokkerPlanck(drift, self.diffusion_expression or self.diffusion)


@dataclass(frozen=True)
class ReactionDiffusion:
    """``u_t = alpha Δu + rate (u − u³)``."""

    alpha: float
    rate: float = 1.0

    def equation(self) -> equations.AllenCahn | equations.PDE:
        if self.rate == 1:
            return equations.AllenCahn(self.alpha)
        parameters = {"alpha": self.alpha, "rate": self.rate}
        return equations.PDE("alpha*laplace(u) + rate*(u - u**3)", parameters=parameters)


Model = Transport | DriftDiffusion | VaryingDiffusion | ReactionDiffusion


def _coefficient(
    field: Function, expressions: tuple[str, ...] | None
) -> list[str] | Array | Function:
    if expressions is not None:
        return list(expressions)
    return field.matrix.copy() if isinstance(field, Linear) else field
