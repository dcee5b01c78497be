import numpy as np
from records import overdamped_path

import bayes_lrpe as lr
from bayes_lrpe.report import density


def test_a_noisy_double_well_matches_the_true_recorded_density(fit_quickly):
    noise = 0.2 * np.random.default_rng(1).standard_normal(20_000)
    data = lr.Trajectory(overdamped_path(-4, 4, 1, 20_000, 0.05, 0, substeps=20) + noise, 0.05, ["x"])
    fit = fit_quickly(
        data,
        lr.Overdamped("x"),
        measurement=lr.Measurement(noise=True),
        bounds={"noise": (0.15, 0.25)},
        effort=0.05,
        surrogate_order=2,
        draws=50,
    )
    scaling = fit.measured.family.scaling
    x = scaling.location[0] + scaling.scale[0] * density.GRID
    sharp = np.exp(2 * x**2 - x**4)
    exact = np.exp(-0.5 * ((x[:, None] - x) / 0.2) ** 2) @ sharp
    curve = density.marginals(fit._posterior, [0])[0][0]
    distance = np.abs(curve / curve.sum() - exact / exact.sum()).sum()
    assert distance < 0.5 * np.abs(curve / curve.sum() - sharp / sharp.sum()).sum()


def test_a_simulated_marginal_agrees_with_the_closed_form(oscillator):
    posterior = oscillator._posterior
    training = posterior.training
    point = density.point_at(posterior.measured, training.space, training.best.u)
    exact = density.marginals(posterior, [0, 1])[0]
    for row, curve in density._simulated(posterior, point, [0, 1]).items():
        np.testing.assert_allclose(curve, exact[row], atol=0.04)


def test_a_model_that_cannot_be_simulated_leaves_the_histograms(oscillator, monkeypatch):
    def refuse(*_):
        raise lr.DataError("Its functions were not saved.")

    monkeypatch.setattr(density, "marginals", refuse)
    panels, text = density.density_panels(oscillator._posterior)
    assert len(panels) == 2
    assert text == "The model's own density is not shown. Its functions were not saved."


def test_digitised_values_leave_no_empty_bins():
    sample = np.round(np.random.default_rng(0).uniform(-2, 2, 5000) / 0.3) * 0.3
    counts, _ = np.histogram(sample, density.bin_edges(sample))
    assert counts.sum() == len(sample)
    assert counts[:-1].min() > 0
