"""`bayes-lrpe compare`: try the sensible models of a file, and say which to use."""

from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from bayes_lrpe.commands.fitting import (
    check_requests,
    checked_folder,
    executor_at,
    finish,
    model_of_options,
    read_data,
)
from bayes_lrpe.commands.inspection import describe
from bayes_lrpe.commands.results import write_csv
from bayes_lrpe.commands.spelling import as_options
from bayes_lrpe.commands.terminal import aligned, say
from bayes_lrpe.comparison import Comparison, Contest
from bayes_lrpe.dynamics import Chain, Dynamics, Langevin, Overdamped
from bayes_lrpe.inference.ranking import rank, simplest_adequate
from bayes_lrpe.report.choice import HEADER, reasons, rows
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.files import atomic_path

_FILES = ("comparison.html", "comparison.csv")
_MOST_MEMORY = 3
_WANDERING = ("record_length", "stationarity")
"""A position that no potential holds fails one of these checks, if it is fitted at all."""


def run(arguments: Namespace) -> None:
    """Compare, write the page, and then write the chosen model's results as `fit` would."""
    out, loud = checked_folder(arguments, _FILES), not arguments.quiet
    kind, potential, most = (getattr(arguments, f"dynamics.{key}") for key in ("name", "potential", "memory"))
    setattr(arguments, "dynamics.name", kind or "langevin")
    setattr(arguments, "dynamics.memory", None)
    if most is not None and most < 0:
        raise DataError(f"--memory is the most hidden variables to try, so it cannot be {most}.")
    model = model_of_options(arguments)
    with executor_at(arguments.scheduler) as executor:
        data, specification = read_data(arguments, model)
        check_requests(data, specification, model)
        if loud:
            say(f"{describe(data)}\nSeed: {specification.random_seed}\n")
        kinds: list[Any] = [specification.dynamics]
        if kind is None and kinds[0].velocity is None:
            kinds.append(Overdamped(kinds[0].position, kinds[0].potential, order=kinds[0].order))
        search = _Search(Contest(data, specification, Runner(executor, arguments.cache, loud)), loud)
        if potential is None and kind != "chain":
            kinds = search.choose_potential(kinds)
        search.add_memory(kinds, _MOST_MEMORY if most is None else most)
        comparison = search.contest.result()
        _write(out, comparison)
        if loud:
            say(_answer(comparison))
        finish(comparison.fits[comparison.best], data, model, out, executor, loud)
    if loud:
        say(f"Open {out / _FILES[0]} for the choice, and report.html beside it for the chosen fit.")


class _Search:
    """Enters one candidate after another, each chosen by how the earlier ones did."""

    def __init__(self, contest: Contest, loud: bool) -> None:
        self.contest, self.loud = contest, loud
        self.entered: dict[str, Any] = {}

    def choose_potential(self, kinds: list[Any]) -> list[Any]:
        """The `kinds` in the simplest potential that has the record's density, or in none."""
        harmonic = [self._enter(kind, potential="harmonic") for kind in kinds]
        checks = [self.contest.fits[name].checks["passed"] for name in harmonic if name in self.contest.fits]
        if not any(passed[list(_WANDERING)].all() for passed in checks):
            for kind in kinds:
                self._enter(kind, potential="free")
        for potential in ("quartic", "spline"):
            # The density does not depend on the kind, so one fit of it is enough.
            for kind in self._leader_first(kinds):
                if self._enter(kind, potential=potential) in self.contest.fits:
                    break
        scores, potential = self.contest.judge()[1], self.entered[self._leader()].potential
        if potential != "free":
            confined = {name: s for name, s in scores.items() if self.entered[name].potential != "free"}
            if all(score.density for score in confined.values()):
                potential = self.entered[simplest_adequate(rank(confined, ["density"]))].potential
        return [replace(kind, potential=potential) for kind in kinds]

    def add_memory(self, kinds: list[Any], most: int) -> None:
        """Give each kind one hidden variable after another, for as long as the last one takes the lead."""
        for kind in kinds:
            self._enter(kind)
        for kind in self._leader_first(kinds):
            for memory in range(1, most + 1):
                if self._enter(kind, memory=memory) != self._leader():
                    break

    def _enter(self, kind: Any, **changes: Any) -> str:
        """Fit `kind` with these `changes`, unless that has been done, and return its name."""
        contest, settings = self.contest, {f.name: getattr(kind, f.name) for f in fields(kind)} | changes
        try:
            dynamics: Any = replace(kind, **changes)
            dynamics = dynamics.prepare(contest.data, contest.settings.choices.lags is not None)[0]
        except DataError as error:
            contest.refuse(name := _name(kind, settings), str(error))
            return name
        if not isinstance(dynamics, Chain):  # an angle that winds gets the spline, whatever was asked
            settings["potential"] = dynamics.potential
        if (name := _name(kind, settings)) not in contest.names:
            if self.loud:
                say(f"Trying {name}")
            self.entered[name] = dynamics
            contest.enter(name, dynamics)
        return name

    def _leader(self) -> str:
        return simplest_adequate(rank(self.contest.judge()[1]))

    def _leader_first(self, kinds: list[Any]) -> list[Any]:
        if not self.contest.fits or len(kinds) == 1:
            return kinds
        leader = type(self.entered[self._leader()])
        return sorted(kinds, key=lambda kind: type(kind) is not leader)


def _name(kind: Dynamics, settings: dict[str, Any]) -> str:
    """Such as "langevin, quartic, memory 1": the words of the options that fit it."""
    words = [type(kind).__name__.lower()]
    if isinstance(kind, Langevin | Overdamped):
        words.append(settings["potential"])
    if settings["memory"]:
        words.append(f"memory {settings['memory']}")
    return ", ".join(words)


def _write(out: Path, comparison: Comparison) -> None:
    page, table = (out / name for name in _FILES)
    try:
        out.mkdir(parents=True, exist_ok=True)
        comparison.report(page)
        with atomic_path(table) as path:
            chosen = comparison.table.index == comparison.best
            write_csv(path, comparison.table.assign(chosen=chosen).reset_index())
    except OSError as error:
        raise DataError(f"Cannot write to {out}: {error.strerror}.") from None


def _answer(comparison: Comparison) -> str:
    table, best = comparison.table, comparison.best
    refusals = [f"{name} was refused: {as_options(why)}" for name, why in table["refused"].dropna().items()]
    choice = [f"Use {best}.", *reasons(table, best, comparison._yardstick)]
    return "\n".join(["", aligned([HEADER, *rows(table, best)]), *refusals, "", *choice, ""])
