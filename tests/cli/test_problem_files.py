"""Problem files: what they mean, how people save them, and what is said of a wrong one."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import coordflow as cf

EXAMPLES = Path(__file__).parents[2] / "examples"
EQUATION = 'type = "fokker-planck"\ndrift = ["speed", "t"]\ndiffusion = "D"'
BOX = '[box]\nbounds = [[-5, 7], ["-3*pi/2", 4]]\nshape = [48, 50]\n'
EXPRESSION = 'expression = "exp(-(x1 - 1)^2 - 2*(x2 + 0.5)^2)"'


def assert_drifted(speed=-2, diffusion=0.1, start=0.0):
    solution, span = cf.load("drift.h5"), 0.5 - start
    assert solution.times.tolist() == [0.25, 0.5]
    mean = [1 + speed * span, -0.5 + (0.25 - start**2) / 2]
    np.testing.assert_allclose(solution.final.mean(), mean, atol=1e-4)
    variances = np.array([0.5, 0.25]) + 2 * diffusion * span
    np.testing.assert_allclose(solution.final.covariance(), np.diag(variances), atol=2e-4)


SAVINGS = {
    "plain": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "notepad": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16-unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "utf-16-be-unmarked": lambda text: text.encode("utf-16-be"),
    "converted-twice": lambda text: text.replace("\n", "\r\r\n").encode(),
    "old-mac": lambda text: text.replace("\n", "\r").encode(),
    "legacy-comment": lambda text: text.encode("cp1252"),
    "minus": lambda text: text.replace("-", "\u2212").encode(),
    "no-break-space": lambda text: text.replace(" ", "\u00a0").encode(),
    "curly-quotes": lambda text: text.replace(' "', " “").replace('"', "”").encode(),
}


@pytest.mark.parametrize("saved", SAVINGS.values(), ids=SAVINGS)
def test_as_people_save_them(cli, problem, saved):
    Path("drift.toml").write_bytes(saved(problem()))
    assert cli("run drift.toml --json").json["title"] == "Drift"
    assert_drifted()


@pytest.mark.parametrize(
    ("typed", "title"),
    [
        ('"The “slow” case"  # Bob’s', "The “slow” case"),
        ("'Bob’s'", "Bob’s"),
        ('"""A "so-called"\n“slow” case"""', 'A "so-called" “slow” case'),
        ('"\\"a\\", “b”"', '"a", “b”'),
        ("“Run #3”", "Run #3"),
        ('"Half retyped”', "Half retyped"),
        ("„Дрейф 漂移“", "Дрейф 漂移"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_curly_quotes_are_text_only_within_plain_ones(cli, problem, typed, title, encoding):
    text = problem(('"Drift"', typed), ('["speed", "t"]', '["speed”, "t”]'))
    Path("drift.toml").write_bytes(text.encode(encoding))
    assert cli("run drift.toml --t-end 0 --json").json["title"] == title


def test_a_legacy_code_page_is_not_guessed(cli, problem):
    Path("drift.toml").write_bytes(problem(("Drift", "Dérive")).encode("cp1252"))
    assert "line 1 is not in UTF-8" in cli("run drift.toml").err


def test_set_reaches_parameters_that_depend_on_it(cli, problem):
    assert cli("run drift.toml --set speed=6/2").status == 0
    assert_drifted(speed=3, diffusion=0.225)
    assert "Did you mean 'speed'?" in cli("run drift.toml --set sped=3").err


@pytest.mark.parametrize(
    ("edits", "expected"),
    [
        ([(EQUATION, 'type = "advection"\nvelocity = ["speed", "t"]')], {"diffusion": 0}),
        (
            [
                (
                    EQUATION,
                    'type = "PDE"\nrhs = """D*laplace(u)\n- diff(speed*u, x1) - t*diff(u, x2)"""',
                )
            ],
            {},
        ),
        ([('"D"', '[["D", 0], [0, 0.1]]'), ("fokker-planck", "FokkerPlanck")], {}),
        ([(BOX, ""), (EXPRESSION, 'mean = [1, -0.5]\ncovariance = [0.5, "1/4"]')], {}),
        ([("t_end", "t_start = -0.25\nt_end"), ("[0.25]", "0.25")], {"start": -0.25}),
        ([("tol =", 'type = "threshold"\nrank_threshold = false\ntol =')], {}),
    ],
    ids=["advection", "pde", "matrix", "gaussian", "t_start", "threshold"],
)
def test_other_ways_to_pose_it(cli, problem, edits, expected):
    problem(*edits)
    assert cli("run drift.toml").status == 0
    assert_drifted(**expected)


def test_solver_options_take_effect(cli, problem):
    problem(("tol =", 'type = "fixed-frame"\ndt = "1/40"\nscheme = "RK4"\ntol ='))
    report = cli("run drift.toml --json").json
    assert (report["steps"], report["shape"]) == (20, [48, 50])
    assert_drifted()


def test_allen_cahn_from_a_constant(cli):
    Path("a.toml").write_text(
        "box = {bounds = [[0, 1]], shape = 8, periodic = true}\ninitial.expression = 0.5\n"
        'equation = {type = "allen-cahn", alpha = 0.1}\ntime.t_end = 1'
    )
    assert cli("run a.toml --json").json["mass"] == pytest.approx((1 + 3 / math.e**2) ** -0.5, 1e-5)


def test_without_an_equation_the_rank_is_reduced(cli):
    Path("a.toml").write_text(f'{BOX}[initial]\nexpression = "exp(-(x1 - x2)^2 - 2*x2^2)"')
    report = cli("run a.toml --json").json
    assert (report["kind"], report["ranks"]) == ("reduction", [1, 1, 1])
    assert cf.load("a.h5").ridge([[1, 0.5]]) == pytest.approx([math.exp(-0.75)], abs=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[solver]", "[solvre]", "unknown section 'solvre'. Did you mean 'solver'?"),
        (
            "diffusion =",
            "difusion =",
            "[equation]: unknown key 'difusion'. Did you mean 'diffusion'",
        ),
        ("tol =", "tolerance =", "Did you mean 'tol'?"),
        ("t_end =", "T_END =", "Did you mean 't_end'?"),
        ("[solver]\n", "", "[time]: tol belongs under [solver]"),
        ("[solver]", "[[solver]]", "solver must be a section"),
        ("planck", "plank", "Did you mean 'fokker-planck'?"),
        ("tol = 1e-5", 'scheme = "lawsen5"', "Did you mean 'lawson5'?"),
        ('["speed",', '["sped",', "Did you mean 'speed'?"),
        ("tol = 1e-5", "rank_threshold = 9", "goes with type 'threshold'"),
        ("drift =", "velocity =", "velocity goes with type 'advection'"),
        ('type = "fokker-planck"', "", "[equation] needs a type"),
        ('diffusion = "D"', "", "[equation] needs diffusion"),
        (f"[equation]\n{EQUATION}", "", "the section [equation] is missing"),
        ("t_end = 0.5", "", "[time] needs t_end"),
        (BOX, "", "the section [box] is missing"),
        (EXPRESSION, "mean = [0, 0]\ncovariance = 1", "drop [box]"),
        (EXPRESSION, f"{EXPRESSION}\nmean = [0, 0]", "either an expression, or a mean"),
        ("t_end = 0.5", "t_end = true", "[time] t_end: expected a number"),
        ("t_end = 0.5", "t_end = nan", "[time] t_end: it must be finite"),
        ("t_end = 0.5", "t_end = 2020-01-01", "[time] t_end: expected a number"),
        ("t_end = 0.5", 't_end = "x1"', "must be a constant"),
        ("t_end = 0.5", "t_end = -1", "lies before t_start"),
        ("t_end = 0.5", "t_end = 0.2", "save_at: 0.25 is not between 0 and 0.2"),
        ("t_end = 0.5", "t_end = .5", "line 15, column 9): 't_end = .5'. Write numbers as 0.5"),
        ("t_end = 0.5", "t_end = 2*pi", "expressions go in quotes"),
        ("speed = -2", "x1 = -2", "cannot name a parameter"),
        ("speed = -2", 'speed = "9^9^9"', "[parameters] speed: in the expression"),
        ("[48, 50]", "[48, 50, 52]", "[box]: shape must be one value or one for each of 2"),
        ("[48, 50]", "[64000000, 48]", "[box] shape: 64000000 points on one axis are too many"),
        ("[48, 50]", "1e30", "points on one axis are too many"),
        ("[48, 50]", '[48, 13378]\nwalls = "reflecting"', "up to 13377 points"),
        ("[48, 50]", "100000\nperiodic = true", "[box] shape: 100000 points"),
        ("[48, 50]", "48.5", "[box] shape: expected a whole number"),
        ("[48, 50]", '48\nperiodic = "false"', "expected true or false"),
        ("[-5, 7]", "[7, -5]", "[box]: an axis needs lower < upper"),
        ("(x2 + 0.5)", "(x3 + 0.5)", "[initial] expression: the expression uses x3"),
        ("exp(", "log(", "[initial] expression: "),
        ("exp(", "__import__(", "unknown name '__import__'"),
        ('"t"]', '"t", 0]', "[equation] drift: a list has 3 entries, but there are 2 axes"),
        ('["speed", "t"]', '"speed"', "[equation] drift: a list has 1 entries"),
        ('"t"]', '"x3"]', "[equation] drift: the expression uses x3"),
        ('= "D"', '= "-D"', "[equation]: diffusion must be positive semi-definite"),
        ("1e-5", "2", "[solver]: tol is relative"),
        ("tol = 1e-5", 'scheme = "ab2"', "[solver]: the multistep scheme 'ab2' needs a fixed step"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(cli, problem, old, new, message):
    problem((old, new))
    status, out, err = cli("run drift.toml")
    assert (status, out) == (2, "")
    assert err.startswith("coordflow: drift.toml: ")
    assert message in err
    assert [path.name for path in Path().iterdir()] == ["drift.toml"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "[initial] is missing"),
        (b"\x89HDF\r\n\x1a\n\0", "coordflow info"),
        (b"PK\x03\x04\0\0", "not a text file"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"a = .5\nb = " + b"[" * 2000 + b"]" * 2000, "'a = .5'. Write numbers as 0.5"),
        (b"title" + b".a" * 2000 + b" = 1", "nested too deeply"),
        (b"title = " + b"[" * 300 + b"]" * 300, "nested too deeply"),
    ],
    ids=["empty", "result", "zip", "deep", "error-then-deep", "dotted", "fairly-deep"],
)
def test_something_else_entirely(cli, content, message):
    Path("a.toml").write_bytes(content)
    status, _, err = cli("run a.toml")
    assert status == 2
    assert message in err


def test_the_largest_shape_is_taken(cli, problem):
    problem(("[48, 50]", "[13377, 50]"))
    assert cli("run drift.toml").status == 0
    assert_drifted()


@pytest.mark.parametrize("command", ["decay-rates drift.toml --count 100000", "run drift.toml"])
def test_the_librarys_refusal_of_a_count_is_passed_on(cli, problem, monkeypatch, command):
    def refuse(pde, u0, count, **accuracy):
        raise ValueError(f"count = {count} is too many")

    monkeypatch.setattr("coordflow.steady.decay_rates", refuse)
    problem(("[solver]", "[compute]\ndecay_rates = 100000\n[solver]"))
    assert cli(command) == (2, "", "coordflow: count = 100000 is too many\n")
    assert not Path("drift.h5").exists()


def solved(cli, name):
    report = cli("run --json", EXAMPLES / f"{name}.toml").json
    assert (report["stop_reason"], report["warnings"]) == ("finished", [])
    return cf.load(f"{name}.h5").final


def test_the_oscillator_example(cli):
    mean = expm(3 * np.array([[0, 1], [-1, -0.5]])) @ [2, 0]
    np.testing.assert_allclose(solved(cli, "oscillator").mean(), mean, atol=1e-4)


def test_the_chain_example(cli):
    drift = 0.8 * np.eye(6, k=-1) - np.eye(6) - 0.8 * np.eye(6, k=5)
    u = solved(cli, "chain")
    np.testing.assert_allclose(u.mean(), expm(drift) @ [2, 0, 0, 0, 0, -1], atol=1e-3)
    assert max(u.ranks) <= 2


def test_the_fisher_example_against_a_dense_solve(cli):
    x1, x2 = np.meshgrid(np.arange(-16, 16) * np.pi / 16, np.arange(-30, 30) / 4, indexing="ij")
    k1, k2 = np.fft.fftfreq(32, 1 / 32)[:, None], 2 * np.pi * np.fft.fftfreq(60, 1 / 4)

    def rhs(u):
        modes = np.fft.fft2(u)
        laplace, slope = np.fft.ifft2([-(k1**2 + k2**2) * modes, 1j * k1 * modes]).real
        return 0.1 * laplace - 0.5 * x2 * slope + u * (1 - u)

    u = 0.2 * np.exp(2 * (np.cos(x1) - 1) - x2**2)
    for _ in range(400):
        u = u + 0.005 * rhs(u + 0.0025 * rhs(u))
    np.testing.assert_allclose(solved(cli, "fisher")(np.stack([x1, x2], axis=-1)), u, atol=5e-4)


def test_the_disc_example(cli):
    """Against paths, with the Brownian bridge's chance of having touched the rim within a step."""
    u, rng, step = solved(cli, "disc"), np.random.default_rng(0), 0.005
    x = rng.uniform(-1, 1, (200_000, 2))
    weights = (1 - (x**2).sum(axis=1)).clip(0) * np.exp(-6 * ((x - [-0.2, 0]) ** 2).sum(axis=1))
    x, weights = x[weights > 0], 4 * weights[weights > 0] / len(x)
    for _ in range(100):
        before = (1 - np.hypot(*x.T)).clip(0)
        x = (
            x * [1, np.exp(-step)]
            + np.array([step, 0])
            + rng.normal(0, (0.6 * step) ** 0.5, x.shape)
        )
        weights *= -np.expm1(-before * (1 - np.hypot(*x.T)).clip(0) / (0.3 * step))
    assert u.integrate() == pytest.approx(weights.sum(), 0.02)
    np.testing.assert_allclose(u.mean(), weights @ x / weights.sum(), atol=0.01)
    assert cli("plot disc.h5").status == cli("info disc.h5").status == 0
    radii = np.hypot(*x.T)
    median = cli("quantile disc.h5 r 0.5 --json").json["quantiles"][0]["value"]
    assert weights[radii < median].sum() / weights.sum() == pytest.approx(0.5, abs=0.02)
