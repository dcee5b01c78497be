import ast
from pathlib import Path

import bayes_lrpe as lr

FLOW = [
    *("support", "data", "equilibrium", "simulation", "systems", "dynamics", "response", "surrogate"),
    *("inference", "prediction", "report", "storage", "result", "fit", "model_file", "commands", "cli"),
    "__main__",
]


def test_imports_follow_the_flow():
    package, backwards = Path(lr.__file__).parent, set()
    for path in package.rglob("*.py"):
        part = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if (
                isinstance(node, ast.ImportFrom)
                and node.module.startswith("bayes_lrpe.")
                and part != "__init__"
            ):
                target = node.module.split(".")[1]
                if FLOW.index(target) > FLOW.index(part):
                    backwards.add((part, target))
    assert backwards == {("storage", "result")}
