import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import bayes_lrpe as lr

FLOW = [
    *("support", "data", "equilibrium", "simulation", "systems", "dynamics", "response", "surrogate"),
    *(
        "inference",
        "prediction",
        "report",
        "storage",
        "result",
        "fit",
        "comparison",
        "model_file",
        "extend",
        "commands",
        "cli",
    ),
    *("__main__", "__init__"),
]
PACKAGE = Path(lr.__file__).parent


def imported_parts(source, package):
    """The parts of the package that `source` imports in any form, if it is a file in `package`."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    parts = {(name + ".__init__").split(".")[1] for name in names if name.split(".")[0] == "bayes_lrpe"}
    return {lr._HOMES.get(part, part).split(".")[0] for part in parts - {"__version__"}}


@pytest.mark.parametrize(
    ("source", "part"),
    [
        ("from bayes_lrpe.result import Fit", "result"),
        ("import bayes_lrpe.report.page as page", "report"),
        ("from bayes_lrpe import storage", "storage"),
        ("from bayes_lrpe import load", "result"),
        ("import bayes_lrpe as lr", "__init__"),
        ("def late():\n    from ..commands import options", "commands"),
    ],
)
def test_every_form_of_import_is_seen(source, part):
    assert imported_parts(source, "bayes_lrpe.data") == {part}


def test_imports_follow_the_flow():
    backwards = set()
    for path in PACKAGE.rglob("*.py"):
        relative = path.relative_to(PACKAGE)
        part, package = relative.parts[0].removesuffix(".py"), ".".join(["bayes_lrpe", *relative.parts[:-1]])
        for target in imported_parts(path.read_text(encoding="utf-8"), package):
            if FLOW.index(target) > FLOW.index(part):
                backwards.add((relative.as_posix(), target))
    assert not backwards
