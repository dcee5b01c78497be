"""What every system promises."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bayes_lrpe.simulation import tasks
from bayes_lrpe.simulation.random import stream_key
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.systems import FastSlow, KuramotoSivashinsky, LennardJonesChain
from bayes_lrpe.systems.ensemble import Drive, Replicas

SMALL_CHAIN = LennardJonesChain(n_particles=6, block_size=2, friction=2, step=0.01, dt=0.5)
every_system = pytest.mark.parametrize(
    "system", [FastSlow(), SMALL_CHAIN, KuramotoSivashinsky(n_grid=24)], ids=lambda s: type(s).__name__
)


def forced_name(system):
    return "p1" if "p1" in system.names else system.names[0]


@every_system
@pytest.mark.parametrize("n_samples", [1, 3e3])
def test_a_seed_fixes_the_samples(system, n_samples):
    first, again, other, fresh = (system.simulate(n_samples, random_seed=seed) for seed in (1, 1, 2, None))
    assert (first.n_samples, first.names, first.dt) == (n_samples, system.names, system.dt)
    np.testing.assert_array_equal(first.segments, again.segments)
    assert not np.array_equal(first.segments, other.segments)
    assert not np.array_equal(first.segments, fresh.segments)


def test_a_long_record_is_distinct_long_runs_whatever_the_threads(monkeypatch):
    records = []
    for n_threads in (1, 3):
        monkeypatch.setattr(tasks, "thread_count", lambda n=n_threads: n)
        runs = SMALL_CHAIN.simulate(30_011, random_seed=0).segments
        records.append(np.concatenate(runs))
    np.testing.assert_array_equal(*records)
    assert (records[0].shape, records[0].dtype) == ((30_011, 6), np.float32)
    assert len({run[0, 0] for run in runs}) == len(runs) > 16
    assert min(map(len, runs)) * SMALL_CHAIN.dt >= 400


@every_system
def test_a_response_is_labelled_and_does_not_depend_on_the_executor(system):
    name, settings = forced_name(system), {"n_paths": 64, "random_seed": 0}
    response = system.full_response({name: 0.1}, [0, 0.01, 1], **settings)
    assert response["mean"].dims == response["standard_error"].dims == ("time", "observable")
    assert set(response.observable.values) == set(system.names) - {"g_re", "g_im"}
    np.testing.assert_allclose(response["mean"].sel(observable=name)[:2], [0, 1e-3], rtol=0.02, atol=1e-15)
    with ThreadPoolExecutor(3) as pool:
        assert response.identical(system.full_response({name: 0.1}, [0, 0.01, 1], executor=pool, **settings))


def test_the_standard_error_is_the_spread_over_seeds():
    responses = [SMALL_CHAIN.full_response({"p1": 0.5}, [1], n_paths=256, random_seed=n) for n in range(24)]
    spread = np.var([response["mean"] for response in responses], axis=0, ddof=1)
    claimed = np.mean([response["standard_error"] ** 2 for response in responses], axis=0)
    assert np.sqrt(np.mean(spread / claimed)) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("study", "system", "forcing", "n_paths"),
    [
        ("lj_chain", LennardJonesChain(), {"p1": 0.1}, 64),
        ("kuramoto_sivashinsky", KuramotoSivashinsky(), {"u1_re": 0.5 / 48, "u1_im": 0.5 / 48}, 1024),
    ],
)
def test_responses_agree_with_the_reference(study, system, forcing, n_paths):
    table = pd.read_csv(Path(__file__).parents[1] / "reference" / f"{study}_full_response.csv", index_col=0)
    mean, error = table.iloc[:, :2], table.iloc[:, 2:].to_numpy()
    found = system.full_response(
        forcing, table.index, observables=mean.columns, n_paths=n_paths, random_seed=0
    )
    assert np.all(
        np.abs(found["mean"].values - mean.values) < 4.5 * np.hypot(found["standard_error"].values, error)
    )


@pytest.mark.parametrize(
    ("system", "time", "observed"), [(LennardJonesChain(), 2, 10), (KuramotoSivashinsky(), 50, 0)]
)
def test_single_precision_moves_a_response_by_under_a_tenth_of_its_standard_error(system, time, observed):
    """Even if the rounding errors of all the default number of paths had the same sign."""
    n_steps = round(time / system.step)
    drive = Drive(np.array([0]), np.full((2 * n_steps + 1, 1), 0.01 if observed == 0 else 0.1))
    states = np.stack([Replicas(system, stream_key(0), system._LANES).state] * 2)
    records = [
        system._integrate(states.astype(real), stream_key(1), np.array([n_steps]), drive)
        for real in (np.float32, np.float64)
    ]
    single, double = (record[0, 1, observed] - record[0, 0, observed] for record in records)
    assert np.abs(single - double).mean() < 0.1 * double.std() / np.sqrt(system._DEFAULT_PATHS)


@every_system
def test_settings_are_frozen_plain_values(system):
    settings = dataclasses.asdict(system)
    assert {type(value) for value in settings.values()} <= {int, float}
    assert type(system)(**settings) == system
    with pytest.raises(dataclasses.FrozenInstanceError):
        system.dt = 1


@every_system
def test_bad_arguments_are_refused(system):
    name = forced_name(system)
    for arguments, message in [
        ({"forcing": {name.upper(): 1}}, f"Did you mean '{name}'"),
        ({"forcing": {}}, "at least one variable"),
        ({"forcing": 0.1}, "forcing must map"),
        ({"forcing": {name: 1j}}, "finite real number"),
        ({"forcing": {name: lambda t: np.nan}}, f"forcing of {name} at time 0"),
        ({"times": [-1]}, "non-negative"),
        ({"times": []}, "one or more"),
        ({"times": "soon"}, "times must be"),
        ({"observables": "g_re"}, "Unknown observable"),
    ]:
        with pytest.raises(DataError, match=message):
            system.full_response(**{"forcing": {name: 0.1}, "times": [1]} | arguments)
    with pytest.raises(DataError, match="n_samples"):
        system.simulate(0)
    with pytest.raises(DataError, match="random_seed"):
        system.simulate(1, random_seed=-1)
