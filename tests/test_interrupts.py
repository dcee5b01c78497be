"""Ctrl-C stops every stage soon, and leaves no half result."""

import os
import select
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import records

import bayes_lrpe as lr
from bayes_lrpe.simulation import model
from bayes_lrpe.simulation.ensemble import Ensemble
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.files import atomic_path
from bayes_lrpe.support.interrupts import interruptible, stop_if_interrupted
from bayes_lrpe.support.lanes import LANES

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and a pseudo-terminal")

PATIENCE = 120
"""Seconds after which a test gives up. The work that it interrupts would take far longer."""


@pytest.fixture(autouse=True)
def usual_handler():
    """A shell starts its background jobs with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


def read_until(terminal, text):
    shown = b""
    while text.encode() not in shown:
        assert select.select([terminal], [], [], PATIENCE)[0], shown
        shown = shown[-2000:] + os.read(terminal, 4096)


@pytest.mark.parametrize(
    ("dynamics", "stage"),
    [
        (
            'name = "Overdamped"\nposition = "x"\n[fit]\nlags = [0.1, 0.2, 0.4, 0.8]\neffort = 1000',
            "Training grid",
        ),
        ('name = "Linear"\n[sampler]\ndraws = 2_000_000', "Sampling"),
    ],
    ids=["grid", "sampling"],
)
def test_the_command_ends_with_130_and_the_old_results(dynamics, stage, tmp_path):
    import pty

    x = records.overdamped_path(1.0, 0.5, 1.0, 4000, 0.1, 0)
    pd.DataFrame({"time": np.arange(4000) / 10, "x": x}).to_csv(tmp_path / "trace.csv", index=False)
    (tmp_path / "model.toml").write_text(f"[dynamics]\n{dynamics}\n")
    (tmp_path / "out").mkdir()
    old = {name: f"old {name}" for name in ("fit.nc", "report.html", "summary.csv", "response.csv")}
    for name, text in old.items():
        (tmp_path / "out" / name).write_text(text)

    terminal, screen = pty.openpty()
    command = [sys.executable, "-m", "bayes_lrpe", "run", "model.toml", "trace.csv", "--out", "out"]
    settings = os.environ | {
        "TERM": "xterm",
        "TTY_COMPATIBLE": "1",
        "PYTHONPATH": str(Path(lr.__file__).parents[1]),
    }
    process = subprocess.Popen(command, cwd=tmp_path, env=settings, stdout=screen, stderr=screen)
    os.close(screen)
    try:
        read_until(terminal, stage)
        time.sleep(0.5)  # well into the stage
        process.send_signal(signal.SIGINT)
        read_until(terminal, "Interrupted.")
        assert process.wait(PATIENCE) == 130
    finally:
        process.kill()
        process.wait()
        os.close(terminal)
    assert {path.name: path.read_text() for path in (tmp_path / "out").iterdir()} == old


def test_an_interrupt_inside_exec_ends_with_130_too(tmp_path):
    """Python remembers such an interrupt even if it is caught, and would end by the signal."""
    (tmp_path / "interrupted.py").write_text(
        "from bayes_lrpe import cli\n"
        "cli.import_module = lambda name: exec('raise KeyboardInterrupt')\n"
        "raise SystemExit(cli.main())\n"
    )
    settings = os.environ | {"PYTHONPATH": str(Path(lr.__file__).parents[1])}
    command = [sys.executable, "-m", "interrupted", "inspect", "trace.csv"]
    assert subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True).returncode == 130


def test_an_interrupt_that_is_swallowed_comes_again():
    steps = []
    with pytest.raises(KeyboardInterrupt), interruptible():
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        for step in range(100 * PATIENCE):
            steps.append(step)
            time.sleep(0.01)
    assert len(steps) < 100 * PATIENCE


def test_an_interrupt_that_becomes_another_error_is_still_one():
    with pytest.raises(KeyboardInterrupt), interruptible():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise ImportError("initialisation failed") from None


def test_no_file_is_replaced_after_a_swallowed_interrupt(tmp_path):
    (tmp_path / "result").write_text("old")
    with pytest.raises(KeyboardInterrupt), interruptible(), atomic_path(tmp_path / "result") as temporary:
        temporary.write_text("new")
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_busy_task_is_not_waited_for_and_then_stops():
    returned, ended, went_on = threading.Event(), threading.Event(), []

    def inner(_):
        try:
            press_ctrl_c()
            went_on.append(not returned.wait(PATIENCE))  # as in one long call of a kernel
            stop_if_interrupted()
            went_on.append(True)
        finally:
            ended.set()

    with pytest.raises(KeyboardInterrupt):
        Runner().map(lambda _: Runner().map(inner, [0]), [0])
    returned.set()
    assert ended.wait(PATIENCE)
    assert went_on == [False]


def test_a_long_run_of_a_kernel_is_cut_into_calls_with_the_same_result(monkeypatch):
    def record():
        oscillator = LinearModel(np.array([[0.0, -1.0], [1.0, 0.5]]), np.diag([0.0, 1.0]), np.eye(2))
        return Ensemble(oscillator, 0.25, 1, (0,)).record(np.eye(2), 9, 2, exposure=2.0)

    whole, checks = record(), []
    monkeypatch.setattr(model, "_VALUES_PER_CALL", 5 * 2 * LANES)
    monkeypatch.setattr(model, "stop_if_interrupted", lambda: checks.append(None))
    np.testing.assert_array_equal(record(), whole)
    assert len(checks) > 9 * 8 / 5


@pytest.mark.parametrize("by_signal", [True, False])
def test_pm_sample_never_gives_a_shorter_posterior(oscillator_fit, by_signal):
    def stop(trace, draw):
        if (draw.chain, draw.draw_idx) == (1, 30):
            if by_signal:
                signal.raise_signal(signal.SIGINT)
            raise KeyboardInterrupt

    options = {"draws": 30, "tune": 10, "chains": 2, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with pytest.raises(KeyboardInterrupt):
        oscillator_fit.resample(callback=stop, max_treedepth=1, progressbar=False, **options)
