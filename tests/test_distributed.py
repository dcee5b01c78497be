"""Whole fits on a Dask cluster of worker processes on loopback."""

import os
import signal
import threading
import time

import numpy as np
import records
import xarray as xr

import bayes_lrpe as lr
from bayes_lrpe.simulation import tasks


def assert_same_grid(first, second):
    for name in ("coefficients", "held_out_values"):
        np.testing.assert_array_equal(
            *(getattr(f._posterior.training.surrogate, name) for f in (first, second))
        )


def test_a_users_sde_gives_the_local_grid_and_workers_never_get_the_data(client, monkeypatch):
    data = lr.Trajectory(records.linear_path(1.0, 2.0, 50_000, 0.2, 0), 0.2)
    model = lr.SDE(
        lambda x, rate: -rate * x, lambda sigma: sigma, ["x"], {"rate": (0.2, 4), "sigma": (0.2, 4)}
    )
    pack, sizes = tasks._pack, []
    monkeypatch.setattr(tasks, "_pack", lambda *task: sizes.append(len(payload := pack(*task))) or payload)
    local, remote = (lr.fit(data, model, executor=executor, random_seed=1) for executor in (None, client))
    assert_same_grid(local, remote)
    records.assert_recovers(remote, rate=1.0, sigma=np.sqrt(2))
    predictions = [local.predict_response({"x": 0.1}, [1.0], effort=0.05, executor=e) for e in (None, client)]
    xr.testing.assert_identical(*predictions)
    assert max(sizes) < data.segments[0].nbytes / 10


def test_killing_a_worker_midway_changes_nothing(client):
    data, model = records.double_well(n=20_000), lr.Langevin("x", "v", "quartic")
    victim = next(iter(client.run(os.getpid).values()))

    def kill_once_busy():
        deadline = time.monotonic() + 120
        while sum(map(len, client.processing().values())) < 4 and time.monotonic() < deadline:
            time.sleep(0.005)
        os.kill(victim, signal.SIGKILL)

    killer = threading.Thread(target=kill_once_busy)
    killer.start()
    remote = lr.fit(data, model, executor=client, random_seed=1)
    assert not killer.is_alive()
    assert_same_grid(remote, lr.fit(data, model, random_seed=1))
    assert victim not in client.run(os.getpid).values()
