import multiprocessing
import os
import queue
import signal
import subprocess
import sys
import threading
import time
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numba
import numpy as np
import pytest

from bayes_lrpe.simulation import cache, tasks
from bayes_lrpe.simulation.cache import task_key
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support import progress
from bayes_lrpe.support.errors import DataError, SimulationError

SQUARES = [[n * n] for n in range(8)]


def python(script, *arguments, **environment):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=120)


def logged_square(log):
    """Return a function that notes each task it runs. Being nested, it reaches workers by value."""

    def square(n):
        with open(log, "a") as file:
            print(n, file=file)
        return np.array([n * n])

    return square


@pytest.fixture(scope="module", params=["default", "threads", "processes", "dask"])
def executor(request):
    if request.param == "default":
        yield None
    elif request.param == "dask":
        yield request.getfixturevalue("client")
    elif request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    else:
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            yield pool


def test_results_come_in_task_order(executor):
    def square(task):
        time.sleep(0.05 * (task["n"] == 0))
        return np.array([task["power"](task["n"])])

    power = numba.njit(lambda n: n * n)
    found = Runner(executor).map(square, ({"n": n, "power": power} for n in range(8)))
    np.testing.assert_array_equal(found, SQUARES)
    assert Runner(executor).map(square, []) == []


@pytest.mark.parametrize("error", [SimulationError, ZeroDivisionError])
def test_an_error_arrives_as_itself_and_cancels_the_rest(executor, error, tmp_path):
    def fail_first(n):
        (tmp_path / str(n)).touch()
        if not (tmp_path / "go").exists():
            (tmp_path / "go").touch()
            raise error("the cause")
        time.sleep(0.1)
        return np.zeros(1)

    with pytest.raises(error, match="the cause"):
        Runner(executor).map(fail_first, range(100))
    Runner(executor).map(np.atleast_1d, range(2))  # queued behind whatever was not cancelled
    assert len(list(tmp_path.iterdir())) < 100


def test_a_killed_dask_worker_does_not_change_the_result(client, tmp_path):
    def draw(n):
        if n == 5 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(60)
        return np.random.default_rng(n).normal(size=100)

    found = Runner(client).map(draw, range(16))
    assert (tmp_path / "killed").exists()
    np.testing.assert_array_equal(found, Runner().map(draw, range(16)))


def test_ctrl_c_cancels_the_rest(monkeypatch):
    started = []

    def slow(n):
        started.append(n)
        if n == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.05)
        return np.zeros(1)

    monkeypatch.setattr(tasks, "thread_count", lambda: 2)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Runner().map(slow, range(200))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(started) < 200


def test_threads_follow_numba_without_starting_its_pool_or_dask():
    script = """
import sys, threading, numba, numpy as np
from bayes_lrpe.simulation.tasks import Runner
together = threading.Barrier(3, timeout=60)
Runner().map(lambda _: np.array(together.wait()), range(3))
assert not numba.np.ufunc.parallel._is_initialized and "dask" not in sys.modules
numba.set_num_threads(1)
assert len(set(map(int, Runner().map(lambda _: threading.get_ident(), range(30))))) == 1
"""
    finished = python(script, NUMBA_NUM_THREADS="3")
    assert finished.returncode == 0, finished.stderr


def test_a_killed_process_resumes(tmp_path):
    script = """
import os, signal, sys, numpy as np
from bayes_lrpe.simulation.tasks import Runner
def square(n):
    if str(n) == os.getenv("KILL_AT") and n in {3, 5, "sets", "are", "unordered"}:
        os.kill(os.getpid(), signal.SIGKILL)
    print(n, end=" ", flush=True)
    return np.array([n * n])
print(np.array(Runner(cache=sys.argv[1]).map(square, range(8))).tolist())
"""
    assert python(script, tmp_path, KILL_AT="5", NUMBA_NUM_THREADS="1").stdout == "0 1 2 3 4 "
    assert python(script, tmp_path, NUMBA_NUM_THREADS="1").stdout == f"5 6 7 {SQUARES}\n"


def test_only_damaged_entries_are_computed_again(tmp_path):
    log, folder = tmp_path / "log", tmp_path / "new" / "cache"
    square, runner = logged_square(log), Runner(cache=folder)
    runner.map(square, range(8))
    files = [folder / f"{task_key(square, n)}.result" for n in range(8)]
    assert set(folder.iterdir()) == set(files)
    content = bytearray(files[2].read_bytes())
    content[-35] ^= 1
    files[0].write_bytes(b"")
    files[1].write_bytes(files[1].read_bytes()[:-1])
    files[2].write_bytes(content)
    files[3].write_bytes(files[4].read_bytes())
    log.unlink()
    for _ in range(2):
        np.testing.assert_array_equal(runner.map(square, range(8)), SQUARES)
    assert sorted(log.read_text().split()) == ["0", "1", "2", "3"]


@dataclass(frozen=True)
class Spring:
    stiffness: float

    def force(self, x):
        return -self.stiffness * np.sin(x)


class Labelled:
    def __init__(self, value):
        self.value, self.lock = value, threading.Lock()

    def fingerprint(self):
        return self.value


def defined(source, **names):
    exec(source, names)
    return names["f"]


def users_module(rate):
    module = types.ModuleType("constants")
    module.rate = rate
    return module


def distinct_tasks():
    return [
        *(None, 1, 1.0, True, "1", b"1", 0.0, -0.0, np.float32(1), np.float64(1), {1, 2}, {1, 3}),
        *((1, 2), [1, 2], ((1,), 2), (1, (2,)), ("ab", "c"), ("a", "bc"), {"a": 1}, {"a": 2}, {"b": 1}),
        *(np.zeros(4), np.zeros((2, 2)), np.zeros(4, int), np.eye(2), np.tri(2), np.tri(2).T),
        *(Spring(1), Spring(2), Spring(1).force, Spring(2).force, Labelled(1), Labelled(2)),
        *(np.sin, np.cos, np.sum, np.mean, abs, partial(pow, 2), partial(pow, 3), lambda: 1, lambda: 2),
        *(logged_square(log) for log in "ab"),
        *(numba.njit(fastmath=fast)(defined("f = lambda: k", k=k)) for k in (1, 2) for fast in (True, False)),
        *(defined(f"def f(k={k}): return f(k)") for k in (1, 2)),
        *(defined("g = lambda: k\nf = lambda: [g() for _ in 'a']", k=np.full(2, k)) for k in (1, 2)),
        *(defined("f = lambda: constants.rate", constants=users_module(rate)) for rate in (1, 2)),
        *(defined(f"class f:\n def g(self): return {k}", __name__="__main__") for k in (1, 2)),
    ]


def test_keys_depend_on_content_alone():
    keys = [task_key(abs, task) for task in distinct_tasks()]
    assert len(set(keys)) == len(keys)
    assert keys == [task_key(abs, task) for task in distinct_tasks()]


def test_keys_depend_on_the_function_and_on_numba_and_on_the_package(monkeypatch):
    keys = {task_key(abs, 1), task_key(round, 1)}
    monkeypatch.setattr(numba, "__version__", "0")
    keys.add(task_key(abs, 1))
    monkeypatch.setattr(cache, "_source_digest", lambda: "edited")
    assert len(keys | {task_key(abs, 1)}) == 4


def test_bad_settings_are_refused(tmp_path):
    with pytest.raises(DataError, match="executor must be"):
        Runner(executor=4)
    with pytest.raises(DataError, match="cache must be"):
        Runner(cache=True)
    with pytest.raises(DataError, match=r"a Generator.*fingerprint"):
        Runner(cache=tmp_path).map(abs, [np.random.default_rng(0)])
    (tmp_path / "file").touch()
    with pytest.raises(DataError, match="cache folder"):
        Runner(cache=tmp_path / "file").map(abs, [1])
    with ProcessPoolExecutor(1) as pool, pytest.raises(DataError, match="cannot be sent"):
        Runner(pool).map(abs, [threading.Lock()])


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_only_on_a_terminal(terminal, monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    Runner(progressbar=True).map(abs, [1, 2], "Counting")
    Runner().map(abs, [1, 2], "Silent")
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "Silent" not in printed.err
    assert "Counting" in printed.err if terminal else printed.err == ""


def test_a_bar_takes_the_place_of_a_spinner(monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.delenv("TTY_COMPATIBLE", raising=False)
    with progress.stage("Waiting", True):
        Runner(progressbar=True).map(abs, [1, 2], "Counting")
    before, _, after = capsys.readouterr().err.rpartition("Counting")
    assert "Waiting" in before
    assert "Waiting" in after


def test_a_log_names_only_the_long_waits(monkeypatch):
    lines = queue.SimpleQueue()
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    with progress.logging_long_waits(lines.put):
        with progress.stage("Short", True):
            pass
        monkeypatch.setattr(progress, "_LONG_SECONDS", 0)
        with progress.stage("Quiet", False), progress.stage("Long", True):
            assert lines.get(timeout=60) == "Long..."
    assert lines.empty()
