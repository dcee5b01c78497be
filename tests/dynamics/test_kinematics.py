import numpy as np
import pytest
import records

import bayes_lrpe as lr

PATH = records.harmonic_path(n=5000)


def measure(values, dt=0.1, **options):
    return lr.measure_response(lr.Trajectory(values, dt, ["x", "v"]), lr.Langevin("x", "v"), **options)


@pytest.mark.parametrize(
    ("factor", "dt", "ratio"), [(1000, 0.1, 0.001), (1, 50, 0.002), (-1, 0.1, -1), (0.5, 0.1, 2)]
)
@pytest.mark.parametrize("n_runs", [1, 100])
def test_units_that_disagree_are_refused_with_their_ratio(factor, dt, ratio, n_runs):
    runs = np.split(PATH * [1, factor] + [7, 0], n_runs)[::-1]
    with pytest.raises(lr.DataError, match="units do not agree") as caught:
        measure(runs, dt)
    assert float(str(caught.value).split()[4]) == pytest.approx(ratio, rel=0.02)


@pytest.mark.parametrize("gamma", [0.02, 0.5])
def test_swapped_columns_are_refused(gamma):
    with pytest.raises(lr.DataError, match="Swap position and velocity"):
        measure(records.harmonic_path(gamma, 50_000, 0.1, 0)[:, ::-1])


@pytest.mark.parametrize("noise", [0.0, 0.4])
@pytest.mark.parametrize(("gamma", "dt"), [(0.05, 0.6), (0.05, 2.5), (0.5, 0.02), (5, 0.04), (5, 0.3)])
def test_coarse_or_noisy_records_are_accepted(gamma, dt, noise):
    path = records.harmonic_path(gamma, 20_000, dt, 0)
    path = path + noise * np.random.default_rng(0).standard_normal(path.shape) * [0, 1]
    assert measure(path, dt, measurement=lr.Measurement(noise=True)).statistics.size > 2
