"""A hint is given only where following it helps."""

import pytest


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("t_end = .5  # the end", "Write numbers as 0.5"),
        ("t_end = 5.", "Write numbers as 0.5"),
        ("t_end = 1,5e-3", "Write numbers as 0.5"),
        ("save_every = [1,2, .5]", "Write numbers as 0.5"),
        ("t_end = True", "Write true and false in small letters."),
        ("t_end: 0.5", "Write key = value"),
        ("t_end = 5e-1;", "Drop the mark"),
        ("t_end = 2*pi", "Text and expressions go in quotes."),
        ('t_end = ["a", -sin(x1) + 0.5]', "Text and expressions go in quotes."),
        ("t_end = 0.5  % the end", "A comment starts with #."),
        ("t_end = [1e-1 2e-1]", "Put commas"),
        ("t_end = 1e-1\nt_end = 2e-1", "Each key and section may be given only once."),
        ("t_end = 1\n[box]", "Each key and section may be given only once."),
        ("t_end = 1e", ""),
        ("t_end = 0.5.1", ""),
        ("t_end = 'half", ""),
        ("t_end =  # not yet known", ""),
    ],
)
def test_a_line_that_is_not_toml(cli, problem, line, hint):
    problem(("t_end = 0.5", line))
    err = cli("run drift.toml").err
    assert "not valid TOML" in err
    said = err.replace('".', "'.").rpartition("'.")[2].strip()
    assert said.startswith(hint) if hint else not said


@pytest.mark.parametrize(
    ("old", "new", "options", "absent"),
    [
        ("t_end =", "t_step = 1\nt_end =", "", "Did you mean"),
        ("diffusion =", "dimension = 2\ndiffusion =", "", "Did you mean"),
        ("tol =", "timeout = 1\ntol =", "", "Did you mean"),
        ("[solver]", "[solution]", "", "Did you mean"),
        ("[solver]", "[noise]", "", "belongs under"),
        ("[48, 50]", "48\nperiodic = 1", "", "quotes"),
        ('"fokker-planck"', '["fokker-planck"]', "", "quotes"),
        ("", "", "--set E=1", "Did you mean"),
        ("", "", "--set speed=fast", "[parameters]"),
        ("", "", "--seed 1", "Did you mean"),
    ],
)
def test_no_hint_that_would_mislead(cli, problem, old, new, options, absent):
    problem((old, new))
    status, _, err = cli(f"run drift.toml {options}")
    assert status == 2
    assert absent not in err


def test_a_markdown_fence_is_no_part_of_the_problem(cli, problem):
    problem(("title", "```toml\ntitle"), ("1e-5\n", "1e-5\n```\n"))
    assert cli("run drift.toml --t-end 0 --json").json["title"] == "Drift"
