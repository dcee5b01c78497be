"""`bayes-lrpe fit` and `bayes-lrpe run`. The first is the second with options in place of a file."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from bayes_lrpe.commands.columns import data_columns
from bayes_lrpe.commands.inspection import describe
from bayes_lrpe.commands.kinetics import passage_times, profiles
from bayes_lrpe.commands.options import given_tables
from bayes_lrpe.commands.results import (
    Results,
    answer,
    check_folder,
    check_output,
    warn_of_doubts,
    write_results,
)
from bayes_lrpe.commands.sources import default_positions, read_needed, warn_of_other_step
from bayes_lrpe.commands.terminal import say, warn
from bayes_lrpe.data import Trajectory
from bayes_lrpe.dynamics import Dynamics
from bayes_lrpe.inference.pipeline import run_stages
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.model_file import ModelFile, read_tables, reader_keywords
from bayes_lrpe.result import Fit
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.storage.kinds import Table
from bayes_lrpe.storage.kinetics import check_positions
from bayes_lrpe.storage.prediction import outline
from bayes_lrpe.storage.tables import chosen_class, dynamics_table
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.progress import stage

_CONNECTION_SECONDS = 10


def run(arguments: Namespace) -> None:
    """Check all that can be checked, then fit, predict and write."""
    out, loud = checked_folder(arguments), not arguments.quiet
    model = _from_file(arguments) if arguments.command == "run" else model_of_options(arguments)
    with executor_at(arguments.scheduler) as executor:
        data, specification = read_data(arguments, model)
        check_requests(data, specification, model)
        if loud:
            say(f"{_heading(data, specification)}\n")
        fit = Fit(specification, *run_stages(data, specification, Runner(executor, arguments.cache, loud)))
        finish(fit, data, model, out, executor, loud)


def checked_folder(arguments: Namespace, others: Sequence[str] = ()) -> Path:
    """The folder for a fit's files and any `others`. A bad folder or cache is refused."""
    if not arguments.out:
        raise DataError("--out is empty. Name a folder, or . for this one.")
    out = Path(arguments.out).expanduser()
    check_output(out, arguments.files, others)
    if arguments.cache is not None:
        check_folder("--cache", Path(arguments.cache))
    return out


def finish(fit: Fit, data: Trajectory, model: ModelFile, out: Path, executor: Any, loud: bool) -> None:
    """Time any passages, make any prediction, write the files and print the answer."""
    prediction, bands, passages, failures = None, {}, {}, []
    try:
        with stage("Tracing the profiles", loud):
            bands = profiles(fit, model.at)
    except DataError as error:
        failures.append(f"the profile failed. {error}")
    if model.states is not None:
        try:
            with stage("Timing the passages", loud):
                passages = passage_times(fit, model.states, data)
        except DataError as error:
            failures.append(f"the passage times failed. {error}")
    if (wanted := model.prediction) is not None:
        times = wanted.times_for(float(fit.lags[-1]))
        try:
            prediction = fit.predict_response(
                wanted.forcing, times, **wanted.options, executor=executor, progressbar=loud
            )
        except DataError as error:
            failures.append(f"the prediction failed. {error}")
    with stage("Writing the report", loud):
        results = Results(fit, model.kT, bands, passages, prediction)
        written = write_results(out, results)
    if loud:
        say(answer(results))
    warn_of_doubts(results)
    if loud:
        say(f"Wrote {', '.join(written)} in {out}")
    if failures:
        raise DataError(f"The fit is saved in {out}, but {' Also, '.join(failures)}")


def _from_file(arguments: Namespace) -> ModelFile:
    tables, given = read_tables(arguments.model), given_tables(arguments)
    if arguments.files and "system" in tables and "data" in given:
        del tables["system"]
    if not arguments.files and ("system" not in tables or "data" in given):
        cause = (
            "Options for reading need data"
            if "system" in tables
            else "It names no [system], so it needs data"
        )
        raise DataError(f"{arguments.model}: {cause}: bayes-lrpe run {arguments.model} DATA --out DIR.")
    merged = _merged(tables, given, arguments)
    try:
        return ModelFile.of(merged, Path(arguments.model).parent)
    except DataError as error:
        raise DataError(f"{arguments.model}{' with these options' if given else ''}: {error}") from None


def model_of_options(arguments: Namespace) -> ModelFile:
    """The model file that the options stand for."""
    tables = _merged({}, given_tables(arguments), arguments)
    dynamics, reader = tables["dynamics"], reader_keywords(tables.get("data", {}))
    name = dynamics["name"]
    keys = [field.name for field in fields(chosen_class("--dynamics", dynamics, Dynamics.registry))]
    if other := [key for key in dynamics if key not in ("name", *keys)]:
        hint = " Choose its columns with --columns." if name == "linear" else ""
        raise DataError(f"--{other[0].replace('_', '-')} does not apply to --dynamics {name}.{hint}")
    if "position" in keys and "position" not in dynamics:
        columns = data_columns(arguments.files[0], reader)
        tables["dynamics"] = default_positions(name, columns, "columns" in reader) | dynamics
    return ModelFile.of(tables, Path())


def _merged(tables: Table, given: Table, arguments: Namespace) -> Table:
    """The file's tables, with the options in place of their keys."""
    merged = tables | {name: tables.get(name, {}) | table for name, table in given.items()}
    if "prediction" in given and "forcing" not in merged["prediction"]:
        raise DataError(
            "--times and --observe need a force to predict the response to, such as --force x=0.1."
        )
    if "passage" in given and not {"start", "end"} <= merged["passage"].keys():
        raise DataError("A passage needs two states: give both --start and --end.")
    if arguments.cache is not None:  # a new seed would find nothing there
        merged["fit"] = {"random_seed": 0} | merged.get("fit", {})
    return merged


def read_data(arguments: Namespace, model: ModelFile) -> tuple[Trajectory, Specification]:
    """Read or simulate the record, and refuse a prediction that could not be made from it."""
    specification, system = model.specification, model.system
    if not arguments.files:
        specification.dynamics.channels(system.names)
        if model.prediction is not None:
            model.prediction.check(specification, system.names, system.dt)
        seed = specification.random_seed
        data = system.simulate(model.n_samples, random_seed=seed, progressbar=not arguments.quiet)
        return Trajectory(data.segments, data.dt, data.names, source=repr(system)), specification
    data, specification = read_needed(arguments.files, model.reader, specification)
    if "dt" in model.reader and getattr(arguments, "data.dt") is None:
        warn_of_other_step(arguments.files, model.reader, data)
    if model.anomalies:
        data = data.anomalies(**model.anomalies)
    if model.prediction is not None:
        model.prediction.check(specification, data.names, data.dt)
    return data, specification


def _prepared(data: Trajectory, specification: Specification) -> Dynamics:
    """The dynamics as they will be fitted."""
    return specification.dynamics.prepare(data, specification.choices.lags is not None)[0]


def check_requests(data: Trajectory, specification: Specification, model: ModelFile) -> None:
    """Refuse states, or positions for a profile, that do not suit the record or the dynamics."""
    if model.states is None and model.at is None:
        return
    specification = replace(specification, dynamics=_prepared(data, specification))
    family = outline(specification, data.names, data.dt, data.periods)
    if model.states is not None:
        model.states.check(family, data)
    if model.at is not None:
        check_positions(model.at, family)


def _heading(data: Trajectory, specification: Specification) -> str:
    """What is about to be fitted, with the columns by name."""
    table, measurement = dynamics_table(_prepared(data, specification)), specification.measurement
    model = f"{table.pop('name')}({', '.join(f'{key}={value!r}' for key, value in table.items())})"
    instrument = f", with {measurement}" if measurement else ""
    lines = [describe(data), f"Model: {model}{instrument}"]
    if table.get("potential") != getattr(specification.dynamics, "potential", None):
        lines.append("The potential is a spline, since an angle goes round its circle.")
    return "\n".join([*lines, f"Seed: {specification.random_seed}"])


@contextmanager
def executor_at(address: str | None) -> Iterator[Any]:
    """A Dask client for the scheduler at `address`, or None for local threads."""
    if address is None:
        yield None
        return
    if not address:
        raise DataError("--scheduler is empty. Give an address such as tcp://HOST:8786.")
    try:
        from distributed import Client
    except ImportError:
        raise DataError("--scheduler needs Dask: pip install 'dask[distributed]'.") from None
    try:
        client = Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            warn(f"The scheduler at {address} has no workers yet. The fit waits until one joins.")
        yield client
