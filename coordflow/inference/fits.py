"""The result of a fit, with what its picture shows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coordflow.fields import expressions as ex
from coordflow.fields.display import Displayed
from coordflow.inference.data import Exits, Snapshots
from coordflow.inference.filtering import Filter, reading
from coordflow.inference.terms import Likelihood, exit_densities
from coordflow.kernels.linalg import Array

# A curve has so many points. A sensor's forecast is taken from so many samples.
_POINTS, _SAMPLES = 200, 1000


class Curve(NamedTuple):
    """What the fitted model says of some data: the values `y` at the places `x` on an `axis`.

    With a `share` of all the data, they are a density, and the `data` are samples of it. With none,
    they are a track's, whose `data` lie at the same places, and `spread` is their deviation.
    """

    label: str
    axis: str
    x: Array
    y: Array
    data: Array
    share: float = 0.0
    spread: Array = np.zeros(0)


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Displayed):
    """The parameters of greatest likelihood."""

    #: The free parameters.
    values: dict[str, float]
    #: In the order of the `values`.
    covariance: Array
    log_likelihood: float
    converged: bool
    #: Why the search has ended.
    message: str
    #: How often the likelihood of all the data was computed.
    evaluations: int
    curves: tuple[Curve, ...] = ()

    @property
    def errors(self) -> dict[str, float]:
        """The standard errors: NaN on a bound, and infinite where the data cannot tell a value."""
        return dict(zip(self.values, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))

    def _facts(self) -> dict[str, str]:
        facts = {name: f"{x:.6g} ± {self.errors[name]:.2g}" for name, x in self.values.items()}
        facts["log_likelihood"] = f"{self.log_likelihood:.7g}"
        return facts if self.converged else facts | {"not converged": self.message}


def curves(likelihood: Likelihood, values: dict[str, float]) -> Iterator[Curve]:
    model, data = likelihood.model.at(values), likelihood.data
    if isinstance(data, Exits):
        fluxes, times = (
            likelihood.fluxes(model),
            np.linspace(0, np.quantile(data.times, 0.995), _POINTS),
        )
        densities, axes = (
            exit_densities(model, data, fluxes, times),
            np.array(data.axes(model.start().unbent.grid)),
        )
        for (k, side), words in fluxes.faces.items():
            own = data.times[(axes == k) & (data.sides == side)]
            yield Curve(
                ", ".join(words),
                "t",
                times,
                densities[:, k, side],
                own,
                max(len(own), 1) / len(data),
            )
    elif isinstance(data, Snapshots):
        for time, u, samples in zip(
            data.times, model.solve(data.times, likelihood.tol).states, data.samples
        ):
            x = np.linspace(samples[:, 0].min(), samples[:, 0].max(), _POINTS)
            y = u.marginal(0)(x[:, None]) / u.integrate()
            yield Curve(f"t = {time:g}", u.physical_grid.names[0], x, y, samples[:, 0], 1.0)
    else:
        run = Filter(model, data, likelihood.tol).run()
        shown = data.observe or list(run.start.physical_grid.names[:1])
        noise = data.covariance(model.values).diagonal() if data.observe else [0.0]
        rows = []
        for time, cycle in zip(data.times.tolist(), run.cycles, strict=True):
            nodes = [reading(run.start, time)(each, model.values) for each in shown]
            rows.append(ex.columns(nodes, cycle.state.sample(_SAMPLES), time))
        for k, each in enumerate(shown):
            seen, label = np.array(rows)[:, :, k], each if isinstance(each, str) else f"y{k + 1}"
            own = data.values[:, k] if data.observe else np.full(len(data), np.nan)
            yield Curve(
                label,
                "t",
                data.times,
                seen.mean(axis=1),
                own,
                0.0,
                np.sqrt(seen.var(axis=1) + noise[k]),
            )
