"""Fit several models to one record, and choose among them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from bayes_lrpe.data.trajectory import Trajectory
from bayes_lrpe.dynamics import Dynamics
from bayes_lrpe.inference.held_out import HeldOutScore, score
from bayes_lrpe.inference.pipeline import run_stages
from bayes_lrpe.inference.ranking import rank, simplest_adequate
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.response.yardstick import Scope, Yardstick, is_free
from bayes_lrpe.result import Fit
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.interrupts import interruptible
from bayes_lrpe.support.progress import stage


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare_models`.

    Attributes
    ----------
    table
        One row per candidate, in their order. `parameters` counts those of the equilibrium too. `error` is
        the held-out error, which is the sum of `dynamics_error` and `density_error`, in units of χ².
        `excess` is its excess over the least, and `excess_se` the standard error of that. `failed_checks`
        names those of the fit. `refused` is the reason why a candidate has no numbers, and is otherwise NaN.
    fits
        The `Fit` of each candidate that has one.
    best
        The name of the candidate with the fewest parameters whose `excess` is at most its `excess_se`.
    """

    table: pd.DataFrame
    fits: dict[str, Fit]
    best: str
    _yardstick: Yardstick
    _scores: dict[str, HeldOutScore]

    def __repr__(self) -> str:
        numbers = self.table.drop(columns="refused").loc[list(self._scores)]
        refusals = [
            f"{name} was refused: {reason}" for name, reason in self.table["refused"].dropna().items()
        ]
        return "\n".join([numbers.to_string(float_format="{:.1f}".format), *refusals, f"Best: {self.best}"])

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page that says which model to use, and why."""
        from bayes_lrpe.report.choice import write_choice

        fit = self.fits[self.best]
        with interruptible():
            write_choice(path, self.table, self.best, self._yardstick, self._scores, fit.measured, fit.checks)


@dataclass(eq=False)
class Contest:
    """Candidates that enter one by one, each fitted with the `settings` but for their dynamics."""

    data: Trajectory
    settings: Specification
    runner: Runner
    names: list[str] = field(default_factory=list)
    fits: dict[str, Fit] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)
    _judged: dict[Scope, tuple[Yardstick, dict[str, HeldOutScore]]] = field(default_factory=dict)

    def enter(self, name: str, dynamics: Dynamics) -> None:
        """Fit a candidate, or note why it is refused."""
        specification = replace(self.settings, dynamics=dynamics)
        self.names.append(name)
        try:
            self.fits[name] = Fit(specification, *run_stages(self.data, specification, self.runner))
        except DataError as error:
            self.refusals[name] = str(error)

    def refuse(self, name: str, reason: str) -> None:
        """Note a candidate that cannot even be stated."""
        if name not in self.names:
            self.names.append(name)
            self.refusals[name] = reason

    def judge(self) -> tuple[Yardstick, dict[str, HeldOutScore]]:
        """The statistics that the candidates so far share, and their scores. Each is computed only once."""
        while standing := {name: fit for name, fit in self.fits.items() if name not in self.refusals}:
            scope = Scope.of([fit.measured.family for fit in standing.values()])
            with stage("Judging on held-out blocks", self.runner.progressbar), threadpool_limits(1, "blas"):
                if scope not in self._judged:
                    self._judged[scope] = Yardstick.measure(self._common_data(standing), scope), {}
                yardstick, scores = self._judged[scope]
                for name in [name for name in standing if name not in scores]:
                    fit = standing[name]
                    parts = fit._specification, fit.measured, fit._posterior.training
                    try:
                        scores[name] = score(yardstick, self.data, *parts, self.runner)
                    except DataError as error:
                        self.refusals[name] = f"It was fitted, but could not be judged. {error}"
            if not standing.keys() & self.refusals.keys():  # one that drops out may change the scope
                return yardstick, {name: scores[name] for name in standing}
        reasons = "".join(f"\n  {name}: {reason}" for name, reason in self.refusals.items())
        raise DataError(f"Every candidate was refused.{reasons}")

    def result(self) -> Comparison:
        """The comparison of the candidates so far."""
        yardstick, scores = self.judge()
        ranking = rank(scores)
        failed = {name: ", ".join(fit.checks.index[~fit.checks["passed"]]) for name, fit in self.fits.items()}
        table = ranking.reindex(self.names).astype({"parameters": "Int64"})
        table = table.assign(failed_checks=pd.Series(failed), refused=pd.Series(self.refusals, dtype=object))
        return Comparison(table, dict(self.fits), simplest_adequate(ranking), yardstick, scores)

    def _common_data(self, fits: Mapping[str, Fit]) -> Trajectory:
        """The record as a free model takes it if there is one, which unwraps it; else as one on a circle."""
        fit = max(
            fits.values(), key=lambda f: (is_free(f.measured.family), len(f.measured.family.scaling.circles))
        )
        return fit._specification.dynamics.prepare(self.data, self.settings.choices.lags is not None)[1]


def compare_models(data: Trajectory, candidates: Mapping[str, Dynamics], **fit_keywords: Any) -> Comparison:
    """Fit each candidate, and choose the simplest within one standard error of the best on held-out blocks.

    All are judged on the same statistics of the columns that they share: displacements at lags over several
    decades, and the shape of the density. Only the chosen fit's failed checks raise a `FitWarning`.

    Parameters
    ----------
    data
        An equilibrium record.
    candidates
        Maps names to dynamics. One that is refused gets a row with the reason, and the others go on.
    **fit_keywords
        Those of `fit`, for every candidate.

    Raises
    ------
    DataError
        If the settings cannot be used, if the candidates share no column, or if all are refused.
    """
    if not isinstance(candidates, Mapping) or not candidates:
        raise DataError("candidates must map names to models, as in {'plain': Langevin('x'), 'memory': ...}.")
    for name, dynamics in candidates.items():
        if not isinstance(name, str) or not isinstance(dynamics, Dynamics):
            raise DataError(
                f"candidates must map names to models such as Langevin('x'); got {name!r}: {dynamics!r:.80}."
            )
    cache = fit_keywords.pop("cache", None)
    runner = Runner(fit_keywords.pop("executor", None), cache, fit_keywords.pop("progressbar", True))
    if cache is not None and fit_keywords.get("random_seed") is None:
        fit_keywords["random_seed"] = 0
    contest = Contest(data, Specification.from_keywords(dynamics, **fit_keywords), runner)
    with interruptible():
        for name, dynamics in candidates.items():
            contest.enter(name, dynamics)
        comparison = contest.result()
    comparison.fits[comparison.best]._warn()
    return comparison
