"""The compiled paths reproduce the catalogue's figures at their full length."""

import pytest

from benchmarks.path_figures import figures
from benchmarks.timing import SIZE
from coordflow.problems import get

pytestmark = pytest.mark.skipif(SIZE != "tiny", reason="tests of the suite run at the tiny size")


@pytest.mark.parametrize(
    ("name", "d"),
    [
        ("well-chain", 32),
        ("well-chain", 100),
        ("turned-chain", 4),
        ("lorenz-96", 10),
        ("oscillators", 4),
        ("oscillators", 12),
    ],
)
def test_catalogue_figures(name, d):
    problem = get(name, d=d)
    for key, (value, error) in figures(problem, 5e4).items():
        if key in problem.figures:
            assert abs(value - problem.figures[key]) < 5 * (error + problem.uncertainties[key]), key
