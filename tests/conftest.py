import pytest
import records
from threadpoolctl import threadpool_limits

import bayes_lrpe as lr
from bayes_lrpe.inference.compat import library

# On first import ArviZ 0.x announces its next version, and warnings are errors here.
library("arviz")

SLOWEST_FILES = (
    "test_recovery.py",
    "test_paper.py",
    "test_examples.py",
    "test_distributed.py",
    "test_storage.py",
)


def pytest_collection_modifyitems(items):
    """Start the longest files first, so that parallel processes end together."""
    items.sort(key=lambda item: item.path.name not in SLOWEST_FILES)


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The matrices are small, and idle BLAS threads spin on the core that the other test process needs."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(scope="session")
def oscillator():
    """γ = 0.5, ω = 1 and unit temperature, over 2,000 time units."""
    return records.harmonic(0.5, 20_000, 0.1, seed=0)


@pytest.fixture(scope="session")
def oscillator_fit(oscillator):
    return lr.fit(oscillator, lr.Langevin("x", "v"), random_seed=1)


@pytest.fixture(scope="module")
def client():
    """A Dask cluster of two worker processes on loopback."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
