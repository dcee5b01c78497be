"""The groups under `/bayes_lrpe` in a saved fit, from which the posterior is rebuilt.

Every name here is part of the file format, which `docs/saved-fits.md` describes. When a class changes, these
functions adapt to it; the names stay.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_lrpe.data.record import Channel, Scaling
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.inference.estimate import LagScan, SecondMinimum, Training
from bayes_lrpe.inference.least_squares import Minimum
from bayes_lrpe.inference.likelihood import Likelihood
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.problem import parameter_space
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.response.covariance import DataCovariance
from bayes_lrpe.response.displacements import Displacements
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.response.modelled import ModelResponse
from bayes_lrpe.response.routes import ROUTES
from bayes_lrpe.response.statistics import Statistics
from bayes_lrpe.storage.kinds import plain
from bayes_lrpe.storage.validation import Groups
from bayes_lrpe.support.arguments import checked_count
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.surrogate.box import Box
from bayes_lrpe.surrogate.expansion import Surrogate
from bayes_lrpe.surrogate.grid import Basis

_SQUARE = "statistic other_statistic"


def write_groups(posterior: Posterior, draws: Draws, checks: pd.DataFrame) -> dict[str, xr.Dataset]:
    """Each group, by name."""
    measured, training, likelihood = posterior.measured, posterior.training, posterior.likelihood
    scaling, surrogate, modelled = measured.statistics.scaling, training.surrogate, training.modelled
    weighting = training.best.weighting
    return _ladder_group(measured, training) | {
        "record": _group(
            {
                "dt": scaling.dt,
                "memory": scaling.correlation_time,
                "periods": scaling.periods,
                "circles": scaling.circles,
                "learned": scaling.learned,
                "n_model_channels": len(measured.family.scaling.channels),
                "source": measured.source,
                "time_unit": measured.time_unit,
                "findings": measured.findings,
            },
            column=("channel", scaling.names),
            differenced=("channel", [channel.differenced for channel in scaling.channels]),
            location=("channel", scaling.location),
            scale=("channel", scaling.scale),
            low=("channel", scaling.low),
            high=("channel", scaling.high),
            run_lengths=("run", measured.run_lengths),
            sample=("channel point", measured.sample),
        ),
        "measured": _group(
            {"guesses": measured.guesses},
            lag_samples=("lag", measured.statistics.lags),
            curve=("statistic", measured.statistics.curves),
            value=("statistic", measured.values),
            scale=("statistic", measured.scale),
            initial=("pair", measured.initial),
            moments=("moment", measured.moments.values),
            deviations=("block quantity", measured.deviations),
        ),
        "surrogate": _group(
            {
                "reference": training.reference,
                "n_nodes": surrogate.n_nodes,
                "route": modelled.route.name,
                "tolerance": modelled.tolerance,
                "step": modelled.step,
                "n_windows": modelled.n_windows,
                "seed": modelled.seed,
                "precision": modelled.precision,
            },
            box_low=("coordinate", surrogate.box.low),
            box_high=("coordinate", surrogate.box.high),
            exponents=("term coordinate", surrogate.basis.exponents),
            coefficients=("statistic term", surrogate.coefficients),
            held_out=("node coordinate", surrogate.held_out),
            held_out_values=("node statistic", surrogate.held_out_values),
        ),
        "least_squares": _group(
            {"rival_margin": training.second_minimum.margin, "rival_place": training.second_minimum.place},
            parameter=("entry", training.space.labels),
            estimate=("entry", training.space.flat(training.best.u)),
            minimum=("coordinate", training.best.u),
            residual=("statistic", training.best.residual),
            jacobian=("statistic coordinate", training.best.jacobian),
            curvature=("coordinate other_coordinate", training.curvature),
            **({} if weighting is None else {"weighting": ("weighted statistic", weighting)}),
        ),
        "covariance": _group(
            {"dof": training.data.dof},
            data=(_SQUARE, training.data.covariance),
            simulation=(_SQUARE, training.simulation),
            directions=("direction moment", training.data.directions),
            coupling=("direction statistic", training.data.coupling),
        ),
        "likelihood": _group(
            {"kernel_length": likelihood.length},
            whitening=("component statistic", likelihood.whitening),
            eigenvalues=("component", likelihood.eigenvalues),
        ),
        "draws": _group(
            {},
            region_low=("coordinate", posterior.region.low),
            region_high=("coordinate", posterior.region.high),
            position=("chain draw coordinate", draws.position),
            tau=("chain draw", draws.tau),
        ),
        "checks": _group(
            {},
            check=("row", checks.index.tolist()),
            **{key: ("row", checks[key].tolist()) for key in ("value", "target", "passed", "advice")},
        ),
    }


def _ladder_group(measured: MeasuredResponse, training: Training) -> dict[str, xr.Dataset]:
    """How displacements were measured and chosen, if there are any."""
    if training.scan is None:
        return {}
    displacements = measured.statistics.displacements
    group = _group(
        {"lag_samples": displacements.lags, "rungs": displacements.rungs, "chosen": training.scan.chosen},
        rate=("rung", training.scan.rates),
        rate_error=("rung", training.scan.errors),
    )
    return {"ladder": group}


def read_posterior(groups: Groups, resolved: Specification, priors: Mapping[str, Any]) -> Posterior:
    """Rebuild the posterior. `resolved` has the columns by name and every default filled in."""
    measured = _measured(groups, resolved)
    arrays, settings = _contents(groups["likelihood"])
    likelihood = Likelihood(arrays["whitening"], arrays["eigenvalues"], settings["kernel_length"])
    arrays = _contents(groups["draws"])[0]
    region = Box(arrays["region_low"], arrays["region_high"])
    return Posterior(measured, _training(groups, measured, resolved.bounds), likelihood, priors, region)


def read_draws(groups: Groups, sample_stats: xr.Dataset) -> Draws:
    """The draws, with the sampler's statistics from the ArviZ group."""
    arrays = _contents(groups["draws"])[0]
    return Draws(arrays["position"], arrays["tau"], sample_stats.drop_vars(list(sample_stats.coords)))


def read_checks(groups: Groups) -> pd.DataFrame:
    """The checks as they were when the fit was saved."""
    arrays = _contents(groups["checks"])[0]
    columns = {key: arrays[key].tolist() for key in ("value", "target", "passed", "advice")}
    return pd.DataFrame(columns, pd.Index(arrays["check"].tolist(), name="check"))


def _measured(groups: Groups, resolved: Specification) -> MeasuredResponse:
    record, about = _contents(groups["record"])
    arrays, settings = _contents(groups["measured"])
    channels = tuple(map(Channel, record["column"].tolist(), record["differenced"].tolist()))
    scaling = Scaling(
        channels,
        record["location"],
        record["scale"],
        record["low"],
        record["high"],
        about["dt"],
        about["memory"],
        about.get("periods", {}),
        tuple(about.get("circles", ())),
        about.get("learned", {}),
    )
    family = resolved.dynamics.family(scaling.select(slice(about["n_model_channels"])), resolved.measurement)
    statistics = Statistics.of(family, scaling, resolved.choices, arrays["lag_samples"])
    if "ladder" in groups:
        ladder, saved = family.defaults.ladder, _contents(groups["ladder"])[1]
        lags = tuple(checked_count("a lag", lag) for lag in saved["lag_samples"])
        if ladder is None or not all(set(rung) <= set(lags) for rung in saved["rungs"]):
            raise DataError("Its displacements are not those that its specification describes.")
        displacements = Displacements(ladder.probes, lags, tuple(map(tuple, saved["rungs"])))
        statistics = statistics.with_displacements(displacements, ladder.keeps_responses)
    n_moments = sum(map(len, family.equilibrium.layout))
    if statistics.curves != arrays["curve"].tolist() or n_moments != len(arrays["moments"]):
        raise DataError("Its statistics are not those that its specification describes.")
    return MeasuredResponse(
        family=family,
        choices=resolved.choices,
        statistics=statistics,
        values=arrays["value"],
        scale=arrays["scale"],
        initial=arrays["initial"],
        moments=Moments(family.equilibrium.layout, arrays["moments"]),
        deviations=arrays["deviations"],
        run_lengths=record["run_lengths"],
        sample=record["sample"],
        findings={name: (value, subject) for name, (value, subject) in about["findings"].items()},
        guesses=[_values(guess) for guess in settings["guesses"]],
        source=about["source"],
        time_unit=about.get("time_unit"),
    )


def _training(groups: Groups, measured: MeasuredResponse, bounds: Mapping[str, Any]) -> Training:
    grid, settings = _contents(groups["surrogate"])
    best, second = _contents(groups["least_squares"])
    covariance, blocks = _contents(groups["covariance"])
    reference, family = _values(settings["reference"]), measured.family
    space = parameter_space(measured, reference, bounds)
    estimate = space.flat(best["minimum"])
    if space.labels != best["parameter"].tolist() or not np.allclose(estimate, best["estimate"], 1e-6, 0.0):
        raise DataError("Its parameters are not those that its specification describes.")
    simulator: dict[str, Any] = {
        key: settings[key] for key in ("tolerance", "step", "n_windows", "seed", "precision")
    } | {"route": ROUTES[settings["route"]]}
    scan = None
    if "ladder" in groups:
        ladder, choice = _contents(groups["ladder"])
        chosen = checked_count("the chosen rung", choice["chosen"], 0, len(ladder["rate"]) - 1)
        scan = LagScan(ladder["rate"], ladder["rate_error"], chosen)
    return Training(
        scan=scan,
        reference=reference,
        space=space,
        modelled=ModelResponse(family, measured.statistics.for_model(family), measured.scale, **simulator),
        surrogate=Surrogate(
            Box(grid["box_low"], grid["box_high"]),
            Basis(grid["exponents"]),
            grid["coefficients"],
            settings["n_nodes"],
            grid["held_out"],
            grid["held_out_values"],
        ),
        best=Minimum(best["minimum"], best["residual"], best["jacobian"], best.get("weighting")),
        data=DataCovariance(
            covariance["data"], covariance["directions"], covariance["coupling"], blocks["dof"]
        ),
        simulation=covariance["simulation"],
        curvature=best["curvature"],
        second_minimum=SecondMinimum(second["rival_margin"], second["rival_place"]),
    )


def _values(table: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.array(value, dtype=float) for name, value in table.items()}


def _group(settings: Mapping[str, Any], **variables: tuple[str, Any]) -> xr.Dataset:
    """A group from its settings, and from each variable's dimensions and values."""
    arrays = {name: (dims.split(), np.asarray(values)) for name, (dims, values) in variables.items()}
    return xr.Dataset(arrays, attrs={"settings": json.dumps(plain(settings))})


def _contents(group: xr.Dataset) -> tuple[dict[Any, np.ndarray], dict[str, Any]]:
    return {name: variable.values for name, variable in group.items()}, json.loads(group.attrs["settings"])
