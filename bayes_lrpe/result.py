"""The result of a fit, and its way back from a file."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_lrpe.data.trajectory import Trajectory
from bayes_lrpe.dynamics import Dynamics
from bayes_lrpe.inference.calibration import calibrate
from bayes_lrpe.inference.checks import failures, run_checks
from bayes_lrpe.inference.compat import groups_of, inference_data
from bayes_lrpe.inference.groups import arviz_groups
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.priors import check_priors
from bayes_lrpe.inference.sampling import Draws, Sampler
from bayes_lrpe.inference.specification import Specification, resolved_seed
from bayes_lrpe.inference.summary import comparison
from bayes_lrpe.prediction.derived import Derived, derive
from bayes_lrpe.prediction.kernel import memory_kernel
from bayes_lrpe.prediction.passage import passage_time
from bayes_lrpe.prediction.profiles import profile
from bayes_lrpe.prediction.response import predict
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.storage.code import require_priors
from bayes_lrpe.storage.netcdf import FitParts, read_fit, write_fit
from bayes_lrpe.support.errors import DataError, FitWarning
from bayes_lrpe.support.interrupts import interruptible
from bayes_lrpe.support.progress import stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GROUPS_STREAM = 5
"""Keeps the prior and predictive draws apart from other uses of the seed."""


class Fit:
    """A posterior beside its least-squares estimate. Get one from `fit` or `load`."""

    def __init__(self, specification: Specification, posterior: Posterior, draws: Draws) -> None:
        self._specification, self._posterior, self._draws = specification, posterior, draws

    def __repr__(self) -> str:
        failed = self.checks.index[~self.checks["passed"]]
        verdict = f"Failed checks: {', '.join(failed)}" if len(failed) else "All checks passed."
        table = self.compare().to_string()  # pandas would hide the middle columns, which are the posterior
        return f"Fit of {type(self._specification.dynamics).__name__}\n{table}\n{verdict}"

    @cached_property
    def idata(self) -> Any:
        """The ArviZ groups. Besides the parameters and `tau`, `position` is a draw's place in the box."""
        rng = np.random.default_rng([self._specification.random_seed, _GROUPS_STREAM])
        return inference_data(arviz_groups(self._posterior, self._draws, rng))

    @cached_property
    def model(self) -> Any:
        """The PyMC model, whose observed variable `response` has the surrogate as its mean."""
        require_priors(self._specification.priors)
        return self._posterior.model()

    @cached_property
    def checks(self) -> pd.DataFrame:
        """One row per check: `value`, `target`, `passed`, and the `advice` that applies if it fails."""
        return run_checks(self._posterior, self._draws)

    @property
    def measured(self) -> MeasuredResponse:
        """The measured response that was fitted."""
        return self._posterior.measured

    @property
    def lags(self) -> np.ndarray:
        """The lags of the statistics, as times. Under model error, the best model depends on them."""
        return self.measured.statistics.all_lags * self.measured.family.scaling.dt

    @property
    def equilibrium(self) -> pd.Series:
        """The parameters of the equilibrium density, in the data's units."""
        values = self._posterior.training.equilibrium(self.measured)
        return pd.Series(values, dtype=float, name="equilibrium")

    def compare(self, prob: float = 0.9) -> pd.DataFrame:
        """Least squares and the posterior, one row per parameter entry, with `gamma` first.

        The columns are `least_squares`, its sandwich error `least_squares_se`, the posterior's `mean` and
        `sd`, the central interval `lower` to `upper` that holds `prob`, `r_hat` and `ess_bulk`.
        """
        return comparison(self._posterior, self._draws, prob)

    def derived(self, prob: float = 0.9, *, kT: float | None = None) -> pd.DataFrame:
        """The numbers that are usually quoted, with the uncertainty of the equilibrium in their errors.

        Each mode of a linear model has a `decay_time`, and either a `period` and a `quality_factor` or a
        `corner_frequency`. Several modes are `period[0]`, …, the slowest first. A particle with inertia has
        a `total_friction` per unit mass, and a free one, or an overdamped one on a circle, a long-time
        `diffusion`. One with memory has no modes. It has a `total_friction`, in units of kT if there is no
        inertia, and the long-time `diffusion` that it would have with no potential. What does not apply to
        the model has no row, so the table may be empty.

        Parameters
        ----------
        prob
            The probability that the interval `lower` to `upper` holds.
        kT
            The thermal energy. It adds a particle's `friction`, and the `stiffness` of a harmonic potential.
            With joules, metres and seconds they are in kg/s and N/m.

        Returns
        -------
        pandas.DataFrame
            The columns `least_squares` to `upper` of `compare`, and for a period the share of the draws in
            which its mode is `overdamped`. There the period is infinite: the interval counts those draws,
            while `mean` and `sd` leave them out. Such a mode also has a `fast_decay_time`.
        """
        return self._derived.table(prob, kT)

    @cached_property
    def _derived(self) -> Derived:
        with threadpool_limits(1, "blas"):
            return derive(self._posterior, self._draws)

    def residuals(self) -> pd.DataFrame:
        """Each statistic in the data's units: `curve`, `lag`, `value`, `se`, and the `least_squares` fit."""
        table = self.measured.table()
        return table.assign(
            least_squares=table["value"] - self._posterior.training.best.residual * self.measured.units
        )

    def predict_response(
        self,
        forcing: Mapping[str, Any],
        times: Any,
        *,
        observables: Sequence[str] | None = None,
        prob: float = 0.9,
        effort: float = 1.0,
        executor: Any = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """The full, nonlinear change of each observable's mean under a force switched on at time zero.

        Parameters
        ----------
        forcing
            Maps a state variable, hidden or not, to δf: a constant or a function of time, added to its
            drift. For c(X) δf(t), give a pair such as `("x", 0.1)` whose first entry is a formula for c.
            A pulse is found wherever it is if it lasts 1/40,000 of the last time, and a narrower one if
            it starts at zero or at a round time. A function that is zero at every sample is refused.
        times
            Times since the force was switched on.
        observables
            Variables or formulas. By default, the recorded columns and any fitted formulas.
        prob
            The probability that the band holds.
        effort, executor, progressbar
            As for `fit`.

        Returns
        -------
        xarray.Dataset
            Over (`time`, `observable`): the model's posterior `mean`, the band `lower` to `upper`, the
            `least_squares` prediction, and the `simulation_error` of the mean. The band also holds the fitted
            discrepancy. The coordinate `beyond_fitted_lags` marks the times that are an extrapolation.
        """
        effort = replace(self._specification.numerics, effort=effort).effort
        runner = Runner(executor, progressbar=progressbar)
        with stage("Predicting", progressbar), threadpool_limits(1, "blas"):
            return predict(self._posterior, self._draws, forcing, times, observables, prob, effort, runner)

    def profile(self, name: str, at: Any = None, prob: float = 0.9) -> xr.Dataset:
        """The band of the free energy or of the diffusion coefficient along the positions.

        Parameters
        ----------
        name
            "free_energy", which is −log ρ in units of kT, from zero at its least value; or "diffusion".
        at
            Positions, in the data's units. With two columns, a list of pairs, or a mapping from each column
            to its positions. By default, an even grid over the record's range.
        prob
            The probability that the band holds.

        Returns
        -------
        xarray.Dataset
            `mean`, `lower`, `upper` and `least_squares`, over the positions' columns, or over `point` for
            pairs. The band holds the doubt about the equilibrium too. Beyond a spline's range it is NaN.
        """
        with threadpool_limits(1, "blas"):
            return profile(self._posterior, self._draws, name, at, prob)

    def memory_kernel(self, times: Any, prob: float = 0.9) -> xr.Dataset:
        """The band of the friction kernel's running integral, for a model with `memory`.

        It starts at the friction that acts at once, and tends to `total_friction`. It is per unit mass where
        there is inertia, and otherwise in units of kT, so that it tends to 1/D.

        Returns
        -------
        xarray.Dataset
            `mean`, `lower`, `upper` and `least_squares` over `time`; the band holds `prob`. The coordinate
            `beyond_fitted_lags` marks the times that are an extrapolation.
        """
        with threadpool_limits(1, "blas"):
            return memory_kernel(self._posterior, self._draws, times, prob)

    def passage_time(
        self, start: Any, end: Any, *, data: Trajectory | None = None, prob: float = 0.9
    ) -> xr.Dataset:
        """The mean time from entering `start`, having last been in `end`, until `end` is reached.

        Visits are seen as the record saw them: once per `dt`, and through its detector's noise.

        Parameters
        ----------
        start, end
            Each is an interval (low, high), a mapping from columns to intervals, or a list of either for
            their union. On a periodic column an interval runs upwards from low, across the cut if need be.
        data
            A record with the same columns and `dt`, in which to count the passages too.
        prob
            The probability that the band holds.

        Returns
        -------
        xarray.Dataset
            The numbers `mean`, `lower`, `upper` and `least_squares`. The band holds the doubt about the
            equilibrium, barriers included, and that of a rate which depends on the lag.
            With `data`, also `counted`, its standard error `counted_se`, and the number of `events`.

        Warns
        -----
        FitWarning
            If there are few passages, or if the counted time disagrees with the model's.
        """
        with threadpool_limits(1, "blas"):
            return passage_time(
                self._posterior, self._draws, start, end, data, prob, Runner(progressbar=True)
            )

    def resample(
        self,
        *,
        priors: Mapping[str, Any] | None = None,
        random_seed: int | None = None,
        progressbar: bool = True,
        **sample_kwargs: Any,
    ) -> "Fit":
        """Sample again on the same surrogate, with no new grid. `priors`, if given, replace the old ones.

        A prior is truncated to the training box. One that pulls the posterior to its edge fails a check.
        """
        old = self._specification
        new = replace(
            old,
            priors=old.priors if priors is None else priors,
            random_seed=resolved_seed(random_seed),
            sampler=sample_kwargs,
        )
        require_priors(new.priors)
        check_priors(new.priors, self._posterior.training.space, self._posterior.likelihood.has_discrepancy)
        posterior = self._posterior.with_priors(new.priors)
        sampler = Sampler(posterior, new.sampler, new.random_seed, progressbar)
        result = Fit(new, posterior, sampler.until_converged(sampler.sample()))
        result._warn()
        return result

    def likelihood(self, name: str, /, **parameters: Any) -> Any:
        """Add this experiment's likelihood to the `pm.Model` in context, and return its observed variable.

        `parameters` are PyTensor expressions in the data's units, such as `gamma=law(temperature)`. The
        others keep this fit's priors. New variables are named `<name>::…`. The surrogate holds only in its
        box, so fit with `bounds` that cover every value that the larger model may need; a posterior that
        presses on the box shows as divergences, and as `<name>::position` near ±1.
        """
        require_priors(self._specification.priors, replaced=parameters)
        return self._posterior.embed(name, parameters)

    def calibrate(
        self,
        n_records: int = 100,
        *,
        random_seed: int | None = None,
        executor: Any = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Measure the intervals' coverage on fresh records of the fitted model, as long as the data.

        Each record is simulated at the least-squares estimate and fitted with this fit's settings. The table
        has a row for each parameter and method, with `truth`, `coverage_50`, `coverage_90`, `bias`, `rmse`,
        `mean_sd`, and the counts `n_records` and `n_refused`. It shows what the record's length allows; it
        cannot show the effect of model error, since these records obey the model.
        """
        require_priors(self._specification.priors)
        runner = Runner(executor, progressbar=progressbar)
        return calibrate(self._specification, self._posterior, n_records, resolved_seed(random_seed), runner)

    def plot_response(self) -> "Figure":
        """Draw the measured response with both fits, the band, and the residuals."""
        from bayes_lrpe.report.plots import response_figure

        return response_figure(self._posterior, self._draws)

    def plot_posterior(self) -> "Figure":
        """Draw each parameter's posterior, with the least-squares estimate marked."""
        from bayes_lrpe.report.plots import posterior_figure

        return posterior_figure(self._posterior, self._draws)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        prediction: xr.Dataset | None = None,
        kT: float | None = None,
        passages: Mapping[str, xr.Dataset] | None = None,
    ) -> None:
        """Write one self-contained HTML page. `prediction` is a result of `predict_response` to show.

        `kT` is as for `derived`. `passages` maps a name to each result of `passage_time` to show.
        """
        from bayes_lrpe.report.curves import PROB
        from bayes_lrpe.report.page import write_report

        with interruptible():
            parts, derived = (self._specification, self._posterior, self._draws), self.derived(PROB, kT=kT)
            write_report(path, *parts, derived, self._profiles, prediction, passages)

    @cached_property
    def _profiles(self) -> dict[str, xr.Dataset]:
        """Those that the report shows."""
        from bayes_lrpe.report.landscape import shown_profiles, usual_positions

        family = self.measured.family
        return {name: self.profile(name, usual_positions(family)) for name in shown_profiles(family)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, atomically, which `load` and ArviZ both open."""
        with interruptible():
            groups = groups_of(self.idata)
            write_fit(path, FitParts(self._specification, self._posterior, self._draws, groups, self.checks))

    def _warn(self) -> None:
        for message in failures(self.checks):
            warnings.warn(message, FitWarning, stacklevel=3)


def load(
    path: str | os.PathLike[str], *, dynamics: Dynamics | None = None, priors: Mapping[str, Any] | None = None
) -> Fit:
    """Open a fit that `Fit.save` or the command line wrote, on either generation of PyMC.

    It compares, plots, predicts, calibrates and samples again with no new grid. The file is closed on return.

    Parameters
    ----------
    path
        The netCDF file.
    dynamics
        The same `SDE` that was fitted. A file holds its functions only as text, so predicting and
        calibrating need it. Other models need nothing.
    priors
        The same priors, for those that the file holds only as text. For new ones, use `Fit.resample`.

    Raises
    ------
    DataError
        If the file is damaged, foreign or from a newer format, or if `dynamics` or `priors` differ from those
        that were fitted.
    """
    if priors is not None and not isinstance(priors, Mapping):
        raise DataError("priors must be a dictionary by parameter name, such as {'gamma': ...}.")
    parts = read_fit(path, dynamics, priors or {})
    fit = Fit(parts.specification, parts.posterior, parts.draws)
    fit.idata, fit.checks = inference_data(parts.arviz_groups), parts.checks  # as they were when saved
    return fit
