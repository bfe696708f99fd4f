"""The problems by name. E1 to E7 are the experiments of Dektor and Venturi (arXiv 2207.11955)."""

import inspect
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from coordflow.errors import near_miss
from coordflow.problems.catalogue import (
    advection,
    dynamics,
    exits,
    fokker_planck,
    functions,
    lattices,
    reaction,
)
from coordflow.problems.problem import Problem

# A label stands for the first problem that carries it.
_ENTRIES: tuple[tuple[str, str, Callable[..., Problem]], ...] = (
    ("E1", "rotated-gaussian", functions.rotated_gaussian),
    ("E2", "gaussian-mixture", functions.gaussian_mixture),
    ("E3", "vortex", advection.vortex),
    ("E4", "oblique-advection", advection.oblique_advection),
    ("E5", "allen-cahn", reaction.allen_cahn),
    ("E6", "advection-3d", advection.advection_3d),
    ("E7", "advection-5d", advection.advection_5d),
    ("E8", "ou-3d", fokker_planck.ou_3d),
    ("E8", "ou-5d", fokker_planck.ou_5d),
    ("E8", "dumbbell", fokker_planck.dumbbell),
    ("E9", "coupled-ou", fokker_planck.coupled_ou),
    ("E9", "coupled-ou-mixture", fokker_planck.coupled_ou_mixture),
    ("E10", "hidden-wells", fokker_planck.hidden_wells),
    ("E11", "free-streaming", advection.free_streaming),
    ("E12", "well-chain", lattices.well_chain),
    ("E12", "turned-chain", lattices.turned_chain),
    ("E13", "lorenz-96", lattices.lorenz_96),
    ("E14", "oscillators", lattices.oscillators),
    ("E14", "noisy-duffing", dynamics.noisy_duffing),
    ("E15", "lorenz-63", dynamics.lorenz_63),
    ("E16", "allen-cahn-3d", reaction.allen_cahn_3d),
    ("E17", "race", exits.race),
    ("E18", "kramers-escape", exits.kramers_escape),
    ("E19", "square-root", exits.square_root),
    ("", "pendulum", advection.pendulum),
    ("", "duffing", advection.duffing),
    ("", "shear-diffusion", fokker_planck.shear_diffusion),
    ("", "kramers", fokker_planck.kramers),
    ("", "two-gaussians", functions.two_gaussians),
    ("", "nonlinear-chain", fokker_planck.nonlinear_chain),
)


def names() -> list[str]:
    """The name of every problem."""
    return [name for _, name, _ in _ENTRIES]


def get(name: str, **parameters: Any) -> Problem:
    """The problem with this name, or with this label such as ``"E6"``.

    ``rotated-gaussian`` takes ``angle``. ``coupled-ou``, ``coupled-ou-mixture``, ``hidden-wells``,
    ``well-chain``, ``turned-chain``, ``lorenz-96``, ``oscillators``, ``race`` and
    ``nonlinear-chain`` take ``d``. ``two-gaussians`` takes ``d`` and ``seed``, and
    ``kramers-escape`` takes ``diffusion``.
    """
    if not isinstance(name, str):
        raise TypeError(f"a problem's name must be text, not {type(name).__name__}")
    wanted = name.lower().replace("_", "-")
    for label, known, build in _ENTRIES:
        if wanted and wanted in (known, label.lower()):
            allowed = list(inspect.signature(build).parameters)
            if unknown := sorted(set(parameters) - set(allowed)):
                takes = " and ".join(allowed) or "no parameters"
                raise TypeError(f"{known} takes {takes}, not {', '.join(unknown)}")
            return _built(build, **parameters)
    nearest = near_miss(wanted, names())
    hint = f"did you mean {nearest!r}?" if nearest else f"choose from {', '.join(names())}"
    raise ValueError(f"no problem is called {name!r}: {hint}")


@lru_cache(maxsize=64, typed=True)
def _built(build: Callable[..., Problem], **parameters: Any) -> Problem:
    """Costly references are cached by problem, so equal requests share one."""
    return build(**parameters)
