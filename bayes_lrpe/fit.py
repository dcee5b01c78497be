"""The one verb: fit a reduced model to a trajectory."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from bayes_lrpe.data.trajectory import Trajectory
from bayes_lrpe.dynamics import Dynamics, Measurement
from bayes_lrpe.inference.pipeline import run_stages
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.result import Fit
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.interrupts import interruptible


def fit(
    data: Trajectory,
    dynamics: Dynamics,
    *,
    lags: Sequence[float] | Array | None = None,
    bounds: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    measurement: Measurement | None = None,
    model_error: str = "discrepancy",
    observables: str | Sequence[str] | None = None,
    forcing: str | Sequence[str] | Mapping[str, str] | None = None,
    entries: str = "all",
    conjugate: str = "model",
    conjugate_columns: Sequence[str | int] | None = None,
    conjugate_order: int | None = None,
    closed_form: bool = True,
    surrogate_order: int | None = None,
    time_step: float | None = None,
    effort: float = 1.0,
    precision: str | None = None,
    executor: Any = None,
    cache: str | os.PathLike[str] | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> Fit:
    """Fit `dynamics` to the marginal linear response of `data`, by least squares and by NUTS.

    The statistics are k(t) = E[A(X_t) B(X_0)], with A an observable and B = −∂(cρ)/ρ the variable that is
    conjugate to a force c(X) δf(t). Each check that fails raises a `FitWarning`.

    Parameters
    ----------
    data
        An equilibrium record.
    dynamics
        The reduced model: `Linear`, `Langevin`, `Overdamped`, `Chain` or `SDE`.
    lags
        Times, each rounded to a whole number of samples. By default they span about one correlation time.
    bounds
        Maps a parameter's name to (low, high). Where a surrogate can be accurate over all of that range, it
        is the training box; otherwise the box is found automatically inside it.
    priors
        Maps a parameter's name, or "tau", to a PyMC distribution such as `pm.Gamma.dist(2, 4)`. The default
        is flat over the valid models in the box, and half-normal with scale 0.1 for τ.
    measurement
        Detector noise, exposure and a slow detector.
    model_error
        "discrepancy" gives the posterior of the best reduced model, which holds when the model is wrong.
        "none" is sharper and assumes that the model is right.
    observables
        Columns, or formulas such as "x**2", whose response is fitted.
    forcing
        The columns that are forced, or a mapping from each to a formula for c(X).
    entries
        "all" pairs every observable with every force; "diagonal" pairs them in order.
    conjugate
        How B is estimated from the data: "model" (from the model's own density), "gaussian",
        "maximum_entropy", "hermite" or "score_matching".
    conjugate_columns, conjugate_order
        The columns on which such a B depends, which the model need not have, and its polynomial order. The
        order is 5 for "hermite", and is chosen on held-out data for "score_matching".
    closed_form
        Whether linear dynamics may skip the simulator.
    surrogate_order
        The Legendre order. By default it rises until the held-out error is small.
    time_step
        The simulator's largest step. By default it makes the scheme's bias small beside the data's noise.
    effort
        Multiplies the amount of simulation at each node.
    precision
        "single" or "double", for the simulator's state. By default it is double for `Langevin`, whose paths
        can be chaotic, and single for `Overdamped`, `Chain` and models with memory. Linear models and an
        `SDE` always use double.
    executor
        A `concurrent.futures.Executor` or a Dask `Client` on which to run the grid. By default, threads.
    cache
        A folder in which finished nodes are kept, so that the same call resumes. With it, `random_seed`
        defaults to 0.
    random_seed
        One seed gives one result, on any number of threads or workers.
    progressbar
        Whether to show progress on a terminal or in a notebook.
    **sample_kwargs
        `draws`, `tune`, `chains` and `target_accept` apply to the default sampler, which uses one core. Any
        other option of `pm.sample`, such as `nuts_sampler="pymc"`, hands all of them to `pm.sample`, where
        `cores` runs chains in parallel.

    Raises
    ------
    DataError
        If the data or the settings cannot be used.
    """
    specification = Specification.from_keywords(
        dynamics,
        lags=lags,
        bounds=bounds,
        priors=priors,
        measurement=measurement,
        model_error=model_error,
        observables=observables,
        forcing=forcing,
        entries=entries,
        conjugate=conjugate,
        conjugate_columns=conjugate_columns,
        conjugate_order=conjugate_order,
        closed_form=closed_form,
        surrogate_order=surrogate_order,
        time_step=time_step,
        effort=effort,
        precision=precision,
        random_seed=0 if random_seed is None and cache is not None else random_seed,
        **sample_kwargs,
    )
    with interruptible():
        result = Fit(specification, *run_stages(data, specification, Runner(executor, cache, progressbar)))
    result._warn()
    return result
