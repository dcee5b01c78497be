"""A few small fits, each made once."""

import warnings

import numpy as np
import pytest
from records import harmonic, linear_path

import bayes_lrpe as lr

ODD_NAMES = ('<img src=x onerror="document.title=1">&amp;', "$\\frac{$ 温度\t</title>")


def quick_fit(data, dynamics, **keywords):
    """A fit with few draws. The checks that it fails are for the page to show."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lr.FitWarning)
        return lr.fit(data, dynamics, random_seed=1, progressbar=False, **keywords)


@pytest.fixture(scope="session")
def fit_quickly():
    return quick_fit


@pytest.fixture(scope="session")
def oscillator():
    return quick_fit(harmonic(n=50_000), lr.Langevin("x", "v"))


@pytest.fixture(scope="session")
def odd_names():
    return ODD_NAMES


@pytest.fixture(scope="session")
def matrix():
    """Two columns with hostile names and very different units, and too few draws to pass the checks."""
    path = linear_path([[0.5, -0.4], [0.4, 0.5]], np.eye(2), 10_000, 0.2, 0) * [1e-9, 1e3]
    return quick_fit(lr.Trajectory(path, 0.2, ODD_NAMES), lr.Linear(), draws=100, chains=2)


@pytest.fixture(scope="session")
def matrix_page(matrix, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    matrix.report(path)
    return path
