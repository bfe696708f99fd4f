"""How fast an equation amplifies the faint tails of its solution."""

from __future__ import annotations

import numpy as np

from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.fields.access import cores_of, schmidt_of
from coordflow.fields.tabulate import wrap
from coordflow.galerkin.coefficients import Coefficients
from coordflow.galerkin.terms import Terms
from coordflow.kernels.cores import entries
from coordflow.ridge.frame import Frame
from coordflow.ridge.statistics import likely_nodes

# Values below this share of the peak are the tails.
_FAINT = 1e-4
# The points under the solution, and anywhere in the box, at which rates are compared.
_OWN, _ANYWHERE = 64, 1000


def tail_growth(terms: Terms, field: FTTField, frame: Frame) -> float:
    """The rate at which the solution's far tails outgrow it, or zero.

    A reaction such as ``u - u³`` saturates the solution while tiny values around it keep growing,
    and a coefficient may favour a distant place. Such tails decide where the solution will be, so
    they have to be kept more accurately than `tol`.
    """
    linear = terms.nonlinear == ex.ZERO
    if (linear and all(term.directions for term in terms.linear)) or not schmidt_of(field).norm:
        return 0.0
    anywhere = np.random.default_rng(0).integers(field.shape, size=(_ANYWHERE, field.ndim))
    nodes = np.vstack([likely_nodes(field, _OWN)[0], anywhere])
    points = np.column_stack([axis.nodes[i] for axis, i in zip(field.grid.axes, nodes.T)])
    rates = np.nan_to_num(Coefficients(terms, wrap(frame(points), field.grid)).rate(), posinf=0.0)
    values = np.abs(entries(cores_of(field), nodes)[:, 0])
    tails = values < _FAINT * values.max()
    if tails.mean() < 0.02:
        return 0.0
    own = max(float(rates[:_OWN].mean()), 0.0) if linear else 0.0
    return max(float(rates[tails].max()) - own, 0.0)
