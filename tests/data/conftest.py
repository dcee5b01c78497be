import numpy as np
import pytest


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write_file(content, name="data.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


@pytest.fixture
def values():
    """Forty rows of two columns, which print exactly with four decimals."""
    return np.random.default_rng(0).normal(size=(40, 2)).round(4)


@pytest.fixture
def rows(values):
    """The lines "time x v" for `values`, with a step of 0.5."""
    return [f"{0.5 * n:.1f} {x:.4f} {v:.4f}\n" for n, (x, v) in enumerate(values)]


@pytest.fixture
def check():
    """Assert that a trajectory has exactly these segments, and this step and these names if given."""

    def check_trajectory(data, *segments, dt=None, names=None):
        assert [len(segment) for segment in data.segments] == [len(segment) for segment in segments]
        for found, expected in zip(data.segments, segments, strict=True):
            np.testing.assert_allclose(found, np.reshape(expected, (len(expected), -1)), rtol=1e-12)
        assert dt is None or data.dt == pytest.approx(dt, rel=1e-9)
        assert names is None or data.names == names

    return check_trajectory
