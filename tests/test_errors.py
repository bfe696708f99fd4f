import pytest

from coordflow.errors import near_miss

OPTIONS = ["sin", "tan", "laplace", "t_end", "q", "nonlinear-chain"]


@pytest.mark.parametrize(
    ("word", "meant"),
    [
        ("sni", "sin"),
        ("SIN", "sin"),
        ("qq", "q"),
        ("tend", "t_end"),
        ("laplce", "laplace"),
        ("nonliner_chian", "nonlinear-chain"),
        ("min", None),
        ("a", None),
        ("", None),
        ("place", None),
    ],
)
def test_only_a_slip_of_the_fingers_is_a_near_miss(word, meant):
    assert near_miss(word, OPTIONS) == meant
