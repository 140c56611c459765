import ast
from pathlib import Path

import jaxhost

PACKAGE = Path(jaxhost.__file__).parent
# Each package may import itself, the top-level modules, and these.
ALLOWED = {
    "algebra": set(),
    "models": {"algebra"},
    "kernels": {"algebra"},
    "store": set(),
    "dynamics": {"algebra", "kernels"},
    "spec": {"algebra", "models"},
    "plot": {"store"},
    "measures": {"dynamics", "kernels", "spec", "store"},
    "engine": {"measures", "dynamics", "kernels", "spec", "models", "store"},
    "explorer": {"engine", "measures", "dynamics", "kernels", "spec", "plot", "store"},
    "cli": {"explorer", "engine", "spec", "models", "plot", "store"},
}


def test_imports_run_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ALLOWED)
    for package, allowed in ALLOWED.items():
        for path in (PACKAGE / package).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxhost."):
                    target = node.module.split(".")[1]
                    assert target in {package, "errors", "_version", *allowed}, (path, target)


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (Path(__file__).parents[1] / "docs/python.md").read_text(encoding="utf-8")
    for module in jaxhost, jaxhost.plot:
        for name in module.__all__:
            assert getattr(module, name) is not None and name in manual, name
