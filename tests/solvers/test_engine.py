"""The loop works with any engine, and its state can be copied."""

import math

import numpy as np
import pytest

import coordflow as cf
from coordflow.run.settings import Taken
from coordflow.solvers.explicit.engine import ExplicitEngine


class ExactDecay(ExplicitEngine):
    """Solves u' = -u up to the next saved time in one step."""

    def advance(self):
        step = self.state.pending[0] - self.state.time
        self.state.field = self.state.field * math.exp(-step)
        return Taken(step, 0.0, 0.0, 0.0)


class Switching(cf.FixedFrameSolver):
    def _adapt(self, run):
        if run.state.steps == 2:
            run.engine = ExactDecay(run.settings, run.state, run.guard)
        return False


@pytest.fixture
def bump():
    return cf.FTTField.from_expression("exp(-x1^2 - x2^2)", cf.Grid([(-6, 6)] * 2, (48, 48)))


def test_a_hook_can_replace_the_engine(bump):
    solution = Switching(cf.PDE("-u"), dt=0.01).solve(bump, 1.0)
    np.testing.assert_allclose(solution.history.dt, [0, 0.01, 0.01, 0.98])
    assert solution.final.mass() == pytest.approx(math.pi / math.e)


def test_a_copy_of_the_state_shares_nothing_that_changes(bump):
    state = cf.solve(cf.PDE("laplace(u)"), bump, 0.1).run_state
    twin = state.copy()
    assert twin.parts() == state.parts()
    twin.guards.warned.add("face")
    twin.box.given_band.clear()
    twin.steering.hold_from = 7
    twin.pending.append(1.0)
    assert state.box.given_band
    assert not (state.guards.warned or state.steering.hold_from or state.pending)
