from io import BytesIO

import numpy as np
import pytest
from matplotlib import _pylab_helpers
from records import harmonic

import bayes_lrpe as lr
from bayes_lrpe.report.panels import plain


def line(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_data()


def points(axes):
    return axes.containers[-1].lines[0].get_data()


def test_the_response_is_the_oscillators_on_dense_lags(oscillator):
    top, bottom = oscillator.plot_response().axes
    table = oscillator.residuals()
    np.testing.assert_allclose(np.array(points(top), dtype=float), [table["lag"], table["value"]])

    times, curve = line(top, "posterior mean")
    swing = np.sqrt(1 - 0.25**2)
    exact = np.exp(-0.25 * times) * (np.cos(swing * times) - 0.25 / swing * np.sin(swing * times))
    assert len(times) > 3 * len(table)
    np.testing.assert_allclose(curve, exact, atol=0.04)
    residuals = table["value"] - np.interp(table["lag"], times, curve)
    np.testing.assert_allclose(points(bottom)[1].astype(float), residuals, atol=1e-3)


def test_a_matrix_of_curves_is_drawn_in_the_datas_units(matrix):
    figure = matrix.plot_response()
    curves = matrix.residuals().groupby("curve", sort=False)
    for top, (_, table) in zip(figure.axes[::2], curves, strict=True):
        fitted = np.interp(table["lag"], *line(top, "least squares"))
        np.testing.assert_allclose(fitted, table["least_squares"], atol=0.2 * table["se"].max())
    assert figure.axes[0].get_subplotspec().get_topmost_subplotspec().get_geometry()[:2] == (2, 2)


def test_the_posterior_marks_least_squares_with_its_error(oscillator):
    gamma, tau = oscillator.plot_posterior().axes
    row = oscillator.compare().loc["gamma"]
    bar = gamma.containers[0].lines[2][0].get_segments()[0][:, 0]
    np.testing.assert_allclose(bar, row["least_squares"] + row["least_squares_se"] * np.array([-1, 1]))
    np.testing.assert_allclose(line(gamma, "mean and 90% interval")[0], [row["lower"], row["upper"]])
    assert (tau.get_title(), tau.containers) == ("tau", [])


def test_a_fast_oscillation_gets_a_close_up(fit_quickly):
    lags = np.unique(np.geomspace(1, 300, 60).round()) * 0.5
    fit = fit_quickly(harmonic(gamma=0.03, n=100_000, dt=0.5), lr.Langevin("x", "v"), lags=lags, draws=100)
    close, _, whole, _ = fit.plot_response().axes
    assert close.get_xlim()[1] < lags[-1] / 3
    assert (whole.get_xscale(), len(points(whole)[0])) == ("log", len(lags))


def test_static_moments_have_a_panel(fit_quickly):
    steps, noise = np.random.default_rng(0).standard_normal((2, 20_000))
    walk = lr.Trajectory(steps.cumsum() + 0.7 * noise, 0.1, ["x"])
    fit = fit_quickly(walk, lr.Overdamped("x", "free"), measurement=lr.Measurement(noise=True), draws=100)
    values = fit.plot_response().axes[2]
    assert [label.get_text() for label in values.get_yticklabels()] == ["x^2"]
    assert points(values)[0] == pytest.approx(fit.residuals()["value"].iloc[-1])


def test_figures_save_and_show_without_pyplot(matrix):
    before = _pylab_helpers.Gcf.get_num_fig_managers()
    figure, buffer = matrix.plot_posterior(), BytesIO()
    figure.savefig(buffer, format="svg")
    assert b"<svg" in buffer.getvalue()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert _pylab_helpers.Gcf.get_num_fig_managers() == before


@pytest.mark.parametrize(
    ("name", "drawn"),
    [("$a$", r"\$a\$"), ("γ 温\n", r"γ \u6e29\n"), ("a" * 30 + "b" * 30, "a" * 19 + "..." + "b" * 18)],
)
def test_names_are_drawn_literally(name, drawn):
    assert plain(name) == drawn
