import os
import subprocess
import sys

import numpy as np
import pytest
from numba import TypingError, njit

from bayes_lrpe.support.lanes import aligned_empty, filled, loader, positive_part, root, store

load = loader(8)


@njit
def formula(a, b, out):
    for row in range(len(a)):
        x, y = load(a, row), load(b, row)
        store(out, row, (0.5 * x - y / 3.0) * positive_part(x) + root(y * y + 1.0) / filled(x, 4))


@pytest.mark.parametrize("first", [np.float32, np.float64])
@pytest.mark.parametrize("result", [np.float32, np.float64])
def test_arithmetic_matches_numpy_in_mixed_precision(first, result):
    a, b = np.random.default_rng(0).standard_normal((2, 5, 8))
    a, out = a.astype(first), np.empty((5, 8), result)
    formula(a, b, out)
    expected = (0.5 * a - b / 3) * np.maximum(a, 0) + np.sqrt(b * b + 1) / 4
    np.testing.assert_allclose(out, expected, atol=1e-14 if result is np.float64 else 1e-6, rtol=0)


def test_a_literal_does_not_promote_single_precision():
    @njit
    def absorb(rows):
        store(rows, 0, load(rows, 0) + 1e-10 - 1.0)

    rows = np.ones((1, 8), np.float32)
    absorb(rows)
    assert not rows.any()


def test_strided_rows_are_refused():
    with pytest.raises(TypingError):
        formula(*np.zeros((3, 5, 16))[..., ::2])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_arrays_start_on_a_cache_line(dtype):
    arrays = [aligned_empty(size, np.dtype(dtype)) for size in range(1, 40)]
    assert [(len(a), a.ctypes.data % 64) for a in arrays] == [(size, 0) for size in range(1, 40)]


def test_kernels_are_right_on_a_cpu_without_extensions(tmp_path):
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    tests = os.path.join(os.path.dirname(__file__), "test_integrators.py")
    command = [sys.executable, "-m", "pytest", "-q", "--noconftest", tests, "-k", "plain_numpy and single"]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout
