"""Installs that cannot be written to, updates, and unusual settings of PyTensor."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_lrpe as lr

KERNEL = """
from bayes_lrpe.helper import value
from bayes_lrpe.support.compiling import jit

@jit()
def kernel():
    return value()
"""
HELPER = "from bayes_lrpe.support.compiling import inlined\n\n@inlined\ndef value():\n    return {}\n"
CALL = "from bayes_lrpe.probe import kernel; print(kernel(), len(kernel.stats.cache_hits))"


@pytest.fixture
def install(tmp_path):
    """A copy of the package, with a kernel that inlines a helper from another file."""
    package = tmp_path / "site" / "bayes_lrpe"
    shutil.copytree(Path(lr.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "probe.py").write_text(KERNEL)
    (package / "helper.py").write_text(HELPER.format(1))
    return package


def run(install, script, **settings):
    inherited = {
        k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "MPL", "NUMBA", "PYTENSOR"))
    }
    environment = inherited | {"PYTHONPATH": str(install.parent)} | settings
    command = [sys.executable, "-B", "-c", script]
    done = subprocess.run(command, cwd=install.parent, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


def test_a_kernel_is_cached_until_a_helper_in_another_file_changes(install):
    assert [run(install, CALL), run(install, CALL)] == ["1 0", "1 1"]
    (install / "helper.py").write_text(HELPER.format(2))
    assert run(install, CALL) == "2 0"


def test_nothing_needs_a_writable_install_or_home(install, tmp_path):
    # A file in the place of a folder stops even the superuser, whom permissions do not.
    for folder in {path.parent for path in install.rglob("*.py")}:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "temporary").mkdir()
    script = f"""{CALL}
import bayes_lrpe.report.page
from bayes_lrpe.inference.compat import library
print(library("pymc").pytensorf.pytensor.config.compiledir.is_dir(), library("arviz").__name__)
"""
    found = run(install, script, HOME=str(tmp_path / "home"), TMPDIR=str(tmp_path / "temporary"))
    assert found.split() == ["1", "0", "True", "arviz"]
    assert not list((tmp_path / "temporary").iterdir())
