"""Join independent parts into one problem, with its axes shuffled and a wording of its own."""

from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.everyday.awkward.answers import Answer, product
from benchmarks.everyday.awkward.parts import Part, PartDraft
from benchmarks.everyday.awkward.script import Script
from benchmarks.everyday.awkward.solving import solved
from benchmarks.everyday.awkward.wording import COLUMNS, POINTS, TEXT, Wording, numbered, renamed
from benchmarks.everyday.case import Law
from benchmarks.everyday.drafting import Draft
from benchmarks.everyday.formulas import grouped, total
from benchmarks.everyday.starts import Profile
from benchmarks.everyday.walled.drafting import HALF_LINE, INTERVAL, OPEN, PERIODIC
from coordflow.problems.arrays import Array

#: Writes a law, and returns the statements that it needs and the equation.
Writer = Callable[[Law, Wording], tuple[str, str]]

_LETTERS = ("y", "z", "q", "w", "a", "b")


class Layout:
    """Where the axes of the parts stand. Axis k of the problem is axis ``order[k]`` of them all."""

    def __init__(self, parts: Sequence[Part], order: Array) -> None:
        self.parts, self.order = parts, order
        sizes = np.cumsum([len(part.law.drift) for part in parts])
        self.places = np.split(np.argsort(order), sizes[:-1])

    def each(self, text: Callable[[Part], str]) -> list[str]:
        """A formula of each part, in the problem's variables."""
        names = [[f"x{k + 1}" for k in own] for own in self.places]
        return [renamed(text(part), own) for part, own in zip(self.parts, names)]

    def matrix(self, entries: Callable[[Part], Sequence[Sequence[str]]]) -> Array:
        matrix = np.full((len(self.order),) * 2, "0", dtype=object)
        for part, own in zip(self.parts, self.places):
            names = [f"x{k + 1}" for k in own]
            matrix[np.ix_(own, own)] = [[renamed(e, names) for e in row] for row in entries(part)]
        return matrix.astype(str)

    def law(self) -> Law:
        drift = self.matrix(lambda part: [part.law.drift] * len(part.law.drift)).diagonal()
        diffusion = self.matrix(lambda part: part.law.diffusion).tolist()
        growth, source = self.each(lambda p: p.law.growth), self.each(lambda p: p.law.source)
        return Law(tuple(drift.tolist()), diffusion, total(*growth), total(*source))

    def start(self) -> Profile:
        factors = [grouped(text) for text in self.each(lambda p: p.start.text) if text != "1"]
        axes = {}
        for name in ("bounds", "periodic", "walls", "shape"):
            listed = [entry for part in self.parts for entry in getattr(part.start, name)]
            axes[name] = tuple(listed[k] for k in self.order)
        return Profile("*".join(factors) or "1", **axes)

    def noise(self) -> Array:
        """The noise of the SDE, as a diagonal if it can be."""
        matrix = self.matrix(lambda part: part.noise or roots(part.law))
        return matrix if np.sum(matrix != "0") > len(matrix) else matrix.diagonal()


def roots(law: Law) -> tuple[tuple[str, ...], ...]:
    """The noise for a diagonal diffusion."""
    return tuple(tuple("0" if e == "0" else f"sqrt(2*{e})" for e in row) for row in law.diffusion)


def fokker_planck(law: Law, wording: Wording) -> tuple[str, str]:
    if law.conserves_mass:
        return "", wording.call("cf.FokkerPlanck", *law.coefficients())
    return "", f"cf.PDE({wording.text(law.right_side())})"


class AwkwardDraft(Draft):
    def part(self, main: str, others: Sequence[str] = ()) -> PartDraft:
        """Half of the time that it can, it has a coupled axis of one of the kinds `others`."""
        coupled = self.ndim > 1 and self.chance(0.5)
        return PartDraft(self.rng, self.time, main, others if coupled else ())

    def bystander(self, periodic: bool = True) -> Part:
        """An ordinary axis that keeps its mass."""
        kinds = (OPEN, OPEN, INTERVAL, HALF_LINE, PERIODIC)
        draft = PartDraft(self.rng, self.time, self.pick(*kinds[: 4 + periodic]))
        return draft.part(draft.plain())

    def filled(self, first: Part, further: Callable[[], Part]) -> list[Part]:
        return [first, *(further() for _ in range(self.ndim - len(first.law.drift)))]

    def tolerance(self) -> float:
        return float(f"1e-{self.rng.integers(3, 7 if self.ndim < 3 else 5, endpoint=True)}")

    def wording(self, functions: float, names: Sequence[str] = ()) -> Wording:
        """With the chance of `functions`. An axis has a name only if the start has a grid."""
        form = self.pick(POINTS, COLUMNS) if self.chance(functions) else TEXT
        named = names and self.chance(0.8 if form == COLUMNS else 0.4)
        names = tuple(names) if named else numbered(self.ndim)
        shuffled = tuple(self.rng.permutation(names).tolist()) if self.chance(0.3) else ()
        return Wording(form, names, shuffled, self.chance(0.3))

    def script(
        self,
        name: str,
        parts: Sequence[Part],
        t_end: float,
        *,
        functions: float = 0.35,
        writer: Writer = fokker_planck,
        density: bool = True,
        moments: bool = False,
    ) -> Script:
        """Only the first part may lose mass. `density` and `moments` are as for `solved`."""
        layout, first = Layout(parts, self.rng.permutation(self.ndim)), parts[0]
        names = list(_LETTERS[: self.ndim])
        names[layout.places[0][first.block.main]] = first.letter
        wording, law = self.wording(functions, names), layout.law()
        if first.terms:
            terms = total(*layout.each(lambda part: part.terms))
            preamble, equation = "", f"cf.PDE({wording.text(terms)})"
        elif first.noise and self.chance(0.5):
            sde = wording.call("cf.FokkerPlanck.from_sde", np.array(law.drift), layout.noise())
            preamble, equation = "", sde
        else:
            preamble, equation = writer(law, wording)
        start, tol = layout.start(), self.tolerance()
        absorbs = density and any("absorbing" in pair for pair in start.walls)
        save_at = (t_end / 2,) if absorbs and not first.block.train and self.chance(0.5) else ()

        def compute() -> Answer:
            times, share = (*save_at, t_end), tol / len(parts)
            factors = [solved(part.block, times, share, density, moments) for part in parts]
            return product(factors, layout.order)

        return Script(
            name=f"{name}{', coupled' * (len(first.law.drift) > 1)}",
            preamble=preamble,
            equation=equation,
            start=wording.field(start, normalised=density),
            t_end=t_end,
            tol=tol,
            save_at=save_at,
            compute=compute,
            ndim=self.ndim,
            has_walls=any(map(any, start.walls)),
            as_functions=wording.form != TEXT,
            relaxation=self.time,
        )
