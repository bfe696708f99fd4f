"""Stationary densities and rates of decay of double wells, whose force is ``x − x³``."""

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.linalg import eigvalsh, toeplitz

# The chain's density at a site is below 1e-45 beyond this distance.
_CHAIN_REACH = 4.0
# The rates' grid ends where the potential is this many times the diffusion above the barrier.
_DEPTH = 60


def chain_at_rest(sites: int, letter: str, nodes: int = 60) -> dict[str, float]:
    """Statistics of the middle of the chain of wells at a diffusion of 1/2, by a transfer matrix.

    The density is ``exp(Σ x² − x⁴/2 − Σ (x_i+1 − x_i)²/2)``. Each site has Gauss's rule on either
    side of the threshold of the probability.
    """
    threshold, (unit, weights) = 2.0, leggauss(nodes)
    edges = np.array([-_CHAIN_REACH, threshold, _CHAIN_REACH])
    halves = np.diff(edges)[:, None] / 2
    x = (edges[:-1, None] + halves * (unit + 1)).ravel()
    site = (halves * weights).ravel() * np.exp(x**2 - x**4 / 2)
    spring = np.exp(-(np.subtract.outer(x, x) ** 2) / 2)
    m, ends = sites // 2, [site]
    for _ in range(sites - m - 1):
        longer = site * (spring @ ends[-1])
        ends.append(longer / longer.sum())
    pair = ends[m - 1][:, None] * spring * ends[-1]
    pair /= pair.sum()
    own, name = pair.sum(axis=1), f"{letter}{m}"
    return {
        f"E[{name}^2]": float(own @ x**2),
        f"E[{name} {letter}{m + 1}]": float(x @ pair @ x),
        f"P({name} > 2)": float(own[x > threshold].sum()),
    }


def well_rates(diffusion: float, nodes: int = 200) -> tuple[float, float]:
    """The two slowest rates above zero in one double well.

    They are eigenvalues of ``−D d²/dx² + f²/4D + f'/2``, here in a basis of sinc functions.
    """
    reach = np.sqrt(1 + np.sqrt(1 + 4 * _DEPTH * diffusion))
    x, h = np.linspace(-reach, reach, nodes, retstep=True)
    gaps = np.arange(1, nodes)
    curvature = toeplitz(np.append(np.pi**2 / 3, 2 * (-1.0) ** gaps / gaps**2)) / h**2
    potential = (x - x**3) ** 2 / (4 * diffusion) + (1 - 3 * x**2) / 2
    rates = eigvalsh(diffusion * curvature + np.diag(potential))
    return float(rates[1]), float(rates[2])
