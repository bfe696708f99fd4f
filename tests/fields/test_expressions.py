import builtins
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import coordflow as cf
from coordflow.fields import derivatives
from coordflow.fields import expressions as ex
from coordflow.fields.parser import parse
from coordflow.fields.tabulate import Tabulator
from tests.fields.samples import points_of
from tests.kernels.trains import dense, seeded

POINT = np.array([[0.3, 0.5, -1.5]])


def value(text, **parameters):
    return float(np.ravel(ex.evaluate(parse(text, parameters), POINT, {}))[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x2**2", -0.25),
        ("2**3**2", 512),
        ("2**-x2", 2**-0.5),
        ("8/x2/4", 4),
        ("1 - x2 - -x3", -1),
        ("x3**3 + x3**-2", -3.375 + 1 / 2.25),
        ("1.e1 + .5 + 2E-1", 10.7),
        ("x2^2 * e", math.e / 4),
        ("\ufeff\u2212x2\u00b2 \u00d7 \u03c0\r\n", -math.pi / 4),
        ("2\u00b2\u00b3 * 10\u207b\u00b3", 8388.608),
        ("ln(x2) + arctan(1)", math.log(0.5) + math.pi / 4),
        ("x_2 + x\u2083", -1),
        ("np.sin(x1) * numpy.pi + math.e", math.sin(0.3) * math.pi + math.e),
        ("heaviside(x3) + 2*heaviside(x1) + 4*heaviside(x2 - 0.5) + np.heaviside(0, 0.25)", 4.25),
        ("min(x1, x2, x3) + np.maximum(x1, x2) + clip(x3, -1, 1)", -2),
        ("min(exp(100*x2), 1)", 1),
        ("where(x3 > 0, x1, x2) + where(1 > 0, 10, 20)", 10.5),
        ("floor(x3) + 10*ceil(x1) + floor(log10(1000))", 11),
        ("log10(x2) + log2(x2) + pow(x2, 3)", math.log10(0.5) - 1 + 0.125),
        ("atan2(x1, x3)", math.atan2(0.3, -1.5)),
        ("2*x3 % 0.8 + mod(x1, -1)", -3 % 0.8 + 0.3 % -1),
        ("(x2 > 0.5) + 2*(x2 >= 0.5) + 4*(x2 < 0.5) + 8*(x2 \u2264 0.5)", 10),
        ("(x2 == 0.5) + 2*(x2 != 0.5) + 4*(0 < x1 < x2) + 8*(0 < x2 < x1)", 5),
        ("x1 > 0 or x2 > 0 and x3 > 0", 1),
        ("((x1 > 0) | (x2 > 0)) + 2*((x1 > 0) & (x3 > 0)) + 4*(not x3 > 0)", 5),
    ],
)
def test_precedence_and_pasted_text(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize("name", ex.FUNCTIONS)
def test_each_function_and_its_derivative(name):
    others = {"sech": lambda z: 1 / math.cosh(z), "abs": abs, "sign": lambda z: z / abs(z)}
    truth = others.get(name) or getattr(math, name)
    node = parse(f"x1**x2 * {name}(x1*x2 + 0.1)")

    def f(h):
        x, y = 0.3 + h, 0.5 - 2 * h
        return x**y * truth(x * y + 0.1)

    slope = derivatives.derivative(node, np.array([1.0, -2.0, 0.0]), 1.0)
    assert ex.evaluate(node, POINT, {}) == pytest.approx(f(0))
    assert ex.evaluate(slope, POINT, {}) == pytest.approx((f(1e-6) - f(-1e-6)) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        (
            "max(x1**2, x2**3) * min(x1**2, x2**3)**2",
            lambda x, y: max(x**2, y**3) * min(x**2, y**3) ** 2,
        ),
        ("atan2(x1*x2, -x2**2 - x1)", lambda x, y: math.atan2(x * y, -(y**2) - x)),
        ("where(x1 > x2, sqrt(x1 - x2), x1*x2)", lambda x, y: x * y),
        ("(x1 < x2) * x1**2 + x1*x2 % 0.1", lambda x, y: x**2 + x * y % 0.1),
    ],
)
def test_derivatives_of_functions_of_several_arguments(text, truth):
    slope = derivatives.derivative(parse(text), np.array([1.0, -2.0, 0.0]), 1.0)
    difference = (truth(0.3 + 1e-6, 0.5 - 2e-6) - truth(0.3 - 1e-6, 0.5 + 2e-6)) / 2e-6
    with np.errstate(invalid="ignore"):
        assert ex.evaluate(slope, POINT, {}) == pytest.approx(difference, rel=1e-6)


def test_a_branch_need_not_be_defined_where_it_is_not_taken():
    node = parse("where(t > 1, sqrt(t - 1), x1)")
    assert [ex.evaluate(ex.at_time(node, t), POINT, {}) for t in (0, 5)] == [0.3, 2]


def test_a_parameter_may_share_its_name_with_a_newer_function():
    assert value("max(max, min) + x_1 + floor + np.e", max=2, min=1, x_1=10, floor=20, e=0) == (
        pytest.approx(32 + math.e)
    )


@pytest.mark.parametrize(
    ("text", "said", "unsaid"),
    [
        ("x1*y", "The axes are x1, x2", "you mean"),
        ("a*x1", "If a is a number, give its value in parameters", "you mean"),
        ("alpah*x1", "Did you mean 'alpha'", "function"),
        ("sin1*x1", "parameters", "you mean"),
        ("min(x1)", "min takes 2 or more arguments, not 1", "sin"),
        ("win(x1)", r"write win\*\(", "you mean"),
        ("sqtr(x1)", "Did you mean 'sqrt'", "product"),
        ("0,5*x1", "write 0.5, not 0,5", "product"),
        ("exp(-1,25*x1)", "exp takes 1 argument, not 2. For a decimal, write 1.25", "product"),
        ("heaviside(x1 - 0,5)", "its value at zero", "product"),
        ("x1,2", "a comma stands outside", "decimal"),
        ("x1)", "closes nothing", "product"),
        ("x[0]", "no indices", "product"),
        ("f = x1", "only the right-hand side", "product"),
        ("X2", "Did you mean 'x2'", "count"),
        ("x_0", "count from x1", "you mean"),
        ("sin x1", r"'\(' after sin", "unknown"),
        ("laplace(x1)", "only in the text of a PDE", "you mean"),
        ("x1 and x2 > 0", "apply to comparisons", "unknown"),
        ("np.linalg(x1)", "unknown name 'np.linalg'", "you mean"),
        ("x1" + " % 7" * 40, "nested too deeply", "unknown"),
    ],
    ids=lambda text: text[:12],
)
def test_hints_are_true_of_the_text(text, said, unsaid):
    with pytest.raises(ValueError, match=said) as caught:
        cf.FTTField.from_expression(text, cf.Grid([(0, 1)] * 3, 4), parameters={"alpha": 1})
    assert unsaid not in str(caught.value).split(": ", 1)[1].split("The functions are")[0]


def test_parameters():
    assert value("a * x2 + e", a=np.int64(4), e=1) == 3
    assert value("a * x2", a=6) == 3
    for name in "x1", "t", "sin", "two words":
        with pytest.raises(ValueError, match="cannot name a parameter"):
            parse("1", {name: 1.0})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "found the end"),
        ("2x1", r"write 2\*x1"),
        ("(x1", r"expected '\)'"),
        ("sinn(x1)", "Did you mean 'sin'"),
        ("x0", "unknown name"),
        ("x4", "axes are x1 to x3"),
        ("u", "unknown name"),
        ("t * x1", "time"),
        ("1j", "operator"),
        ("9**9**9", "overflows"),
        ("x1 / 0", "divides by zero"),
        ("(-8)**(1/3)", "domain"),
        ("(" * 61 + "1" + ")" * 61, "nested deeper than the limit of 60"),
        ("-" * 5000 + "1", "nested deeper"),
        ("x1**" * 3000 + "1", "nested deeper"),
        ("1+" * 10_000 + "1", "over the limit of 20000"),
        ("x1.real", "operator"),
        ("[x1][0]", "a number, a name"),
        ("lambda: 1", "unknown name"),
    ],
    ids=lambda text: text[:12],
)
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        cf.FTTField.from_expression(text, cf.Grid([(0, 1)] * 3, 4))


def test_the_limits_can_be_changed(monkeypatch):
    assert value("((x2))") == 0.5
    monkeypatch.setattr(cf.limits, "expression_depth", 2)
    with pytest.raises(ValueError, match="limit of 2"):
        parse("((x2))")
    monkeypatch.setattr(cf.limits, "expression_depth", 10**6)
    with pytest.raises(ValueError, match="deeper than Python allows"):
        parse("(" * 5000 + "1" + ")" * 5000)


def test_python_in_an_expression_is_not_run(tmp_path):
    target = tmp_path / "made"
    for text in f"open({str(target)!r}, 'w')", f"exp(__import__('os').mkdir({str(target)!r}))":
        with pytest.raises(ValueError, match="unknown name"):
            parse(text)
    assert not target.exists()


WORDS = [*"+-*/^(),.:'[]= 019e", "**", "x1", "x2", "x3", "t", "pi", "1e308", "__import__", "\u00b2"]
soup = st.lists(st.sampled_from([*WORDS, *(f"{name}(" for name in ex.FUNCTIONS)])).map("".join)
formulas = st.recursive(
    st.sampled_from(["x1", "x2", "x3", "0", "1", "2", "0.5", "700", "1e300"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner)
        | st.builds("{}({})".format, st.sampled_from([*ex.FUNCTIONS, "-"]), inner)
    ),
    max_leaves=8,
)


@settings(seeded, max_examples=200)
@given(st.text() | soup | formulas)
@pytest.mark.filterwarnings("ignore::coordflow.AccuracyWarning")
def test_any_text_gives_a_field_or_a_clear_error(text):
    try:
        with pytest.MonkeyPatch.context() as patch:
            for name in "eval", "exec":
                patch.setattr(builtins, name, None)
            parse(text)
        u = cf.FTTField.from_expression(text, cf.Grid([(-1, 2)] * 3, (3, 4, 2)))
    except (ValueError, cf.CoordflowError) as error:
        assert any(word in str(error) for word in ("expression", "time", "float64"))
    else:
        assert all(np.isfinite(core).all() for core in u.cores)


@pytest.mark.parametrize("skew", [False, True])
@pytest.mark.parametrize(
    ("text", "f"),
    [
        ("3", lambda a, b, c: 3 + 0 * a),
        ("1 + x1 - 2*x3", lambda a, b, c: 1 + a - 2 * c),
        ("(x1 - x2)**3 * x3", lambda a, b, c: (a - b) ** 3 * c),
        (
            "sin(x1 + 2*x2 - x3 + 1) * cos(x2)",
            lambda a, b, c: np.sin(a + 2 * b - c + 1) * np.cos(b),
        ),
        ("sinh(x1 - x3) + cosh(x2 + x3)", lambda a, b, c: np.sinh(a - c) + np.cosh(b + c)),
        ("exp(x1 - 2*(x2**2 + x3) + 1)", lambda a, b, c: np.exp(a - 2 * (b**2 + c) + 1)),
        ("erf(x1*x2) / (2 + x3**2)", lambda a, b, c: special.erf(a * b) / (2 + c**2)),
        ("exp(40*x1) * exp(-40*x1 - x2)", lambda a, b, c: np.exp(-b)),
        ("exp(x1*x2*4) * exp(-x1*x2*4 + x3)", lambda a, b, c: np.exp(c)),
        (
            "(x1*x2)**8 * exp(-9*(x1*x1 + x2*x2))",
            lambda a, b, c: (a * b) ** 8 * np.exp(-9 * (a * a + b * b)),
        ),
    ],
)
def test_tables_in_any_frame(text, f, skew):
    grid = cf.Grid([(-1, 2), (-2, 1), cf.HermiteAxis(12, 0, 0.4)], (14, 17, 0))
    gamma = np.array([[1, 0.4, -0.3], [-0.5, 0.9, 0.6], [0.3, -0.7, 1.1]]) if skew else np.eye(3)
    shift = np.array([0.2, -0.1, 0.3])
    truth = f(*np.moveaxis(points_of(grid) @ gamma.T + shift, -1, 0))
    values = dense(Tabulator(grid, 1e-10, gamma, shift)(parse(text)))
    assert np.abs(values - truth).max() < 1e-9 * np.abs(truth).max()


def test_a_polynomial_times_a_gaussian_keeps_its_digits_in_a_wide_box():
    grid = cf.Grid([(-30, 30)] * 3, (120, 125, 128))
    text = "(x1 + x2 - x3)**10 * exp(-(x1**2 + x2**2 + x3**2)/2)"
    u = cf.FTTField.from_expression(text, grid, tol=1e-9)
    assert u.integrate() == pytest.approx(945 * 3**5 * (2 * np.pi) ** 1.5, rel=1e-6)
