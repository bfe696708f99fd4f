"""Exchange with a ttpy that copies nothing itself."""

from types import SimpleNamespace

import numpy as np
import pytest

import coordflow as cf
from coordflow.kernels import ttpy_bridge


class Sharing:
    __module__ = "tt.core"

    @classmethod
    def from_list(cls, cores):
        tensor = cls()
        tensor.cores = cores
        return tensor

    def to_list(self):
        return self.cores


@pytest.mark.parametrize("ndim", [1, 2])
@pytest.mark.parametrize(("cls", "modes"), [(cf.FTTField, (3,)), (cf.TTOperator, (3, 3))])
def test_no_array_is_shared_in_either_direction(monkeypatch, cls, modes, ndim):
    monkeypatch.setattr(ttpy_bridge, "_module", SimpleNamespace(vector=Sharing, matrix=Sharing))
    given = Sharing.from_list([np.ones((1, *modes, 1)) for _ in range(ndim)])
    ours = cls(given, cf.Grid([(0, 1)] * ndim, 3))
    taken = ours.tt
    np.testing.assert_allclose(taken.cores, given.cores, rtol=1e-14)
    for core in (*given.cores, *taken.cores):
        core[...] = 7
    np.testing.assert_allclose(ours.cores, np.ones((ndim, 1, *modes, 1)), rtol=1e-14)
