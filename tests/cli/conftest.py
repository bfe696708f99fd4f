"""Run commands in an empty folder."""

import json
from pathlib import Path
from typing import NamedTuple

import pytest

from coordflow.cli import main

#: A Gaussian of mean (1, -0.5) and variances (1/2, 1/4), which drifts and spreads.
PROBLEM = """\
title = "Drift"  # à peu près
[parameters]
speed = -2
D = "0.1*speed^2/4"
[box]
bounds = [[-5, 7], ["-3*pi/2", 4]]
shape = [48, 50]
[initial]
expression = "exp(-(x1 - 1)^2 - 2*(x2 + 0.5)^2)"
[equation]
type = "fokker-planck"
drift = ["speed", "t"]
diffusion = "D"
[time]
t_end = 0.5
save_at = [0.25]
[solver]
tol = 1e-5
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, *more):
        return Outcome(main([*command.split(), *map(str, more)]), *capsys.readouterr())

    return run


@pytest.fixture
def problem(cli):
    """Writes drift.toml, with each (old, new) pair of texts replaced, and returns its text."""

    def write(*edits):
        text = PROBLEM
        for old, new in edits:
            assert old in text
            text = text.replace(old, new)
        Path("drift.toml").write_text(text, encoding="utf-8")
        return text

    write()
    return write
