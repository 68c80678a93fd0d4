import ast
import json
import subprocess
import sys
from pathlib import Path

import vopt

IMPORT = """
import json, sys
import jax

def settings():
    return dict(jax.config.values)

before = settings()
import vopt
after = settings()
changed = [name for name in before if before[name] != after[name]]
print(json.dumps({"changed": changed, "matplotlib": "matplotlib" in sys.modules}))
jax.config.update("jax_num_cpu_devices", 3)  # fails if the import has started a backend
"""


def test_import_has_no_side_effects():
    result = subprocess.run(
        [sys.executable, "-c", IMPORT],
        cwd=Path(vopt.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert json.loads(result.stdout) == {"changed": [], "matplotlib": False}


MAY_IMPORT = {
    "methods": {"lagrangians", "geometry"},
    "mechanics": {"lagrangians"},
    "drivers": {"geometry"},
    "analysis": {"drivers", "geometry"},
    "plot": {"drivers", "lagrangians"},
}
NAMES_THE_DEFAULT_METHOD = Path("drivers/minimize/minimize.py")


def imported(path):
    """The dotted names that a file imports from vopt."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1:] for name in names if name[0] == "vopt" and name[1:])


def test_imports_run_one_way():
    root = Path(vopt.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        part = path.relative_to(root).parts[0].removesuffix(".py")
        allowed = {part, "_core"} | MAY_IMPORT.get(part, set())
        if path.relative_to(root) == NAMES_THE_DEFAULT_METHOD:
            allowed.add("methods")
        assert {name[0] for name in imported(path)} <= allowed, path


def test_only_one_folder_looks_inside_jaxprs():
    root = Path(vopt.__file__).parent
    insides = {"eqn", "eqns", "primitive", "invars", "outvars", "constvars", "jaxpr", "extend"}
    for path in set(root.rglob("*.py")) - set((root / "_core/programs").iterdir()):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        assert not insides & {node.attr for node in nodes if isinstance(node, ast.Attribute)}, path
        assert "jax.extend" not in path.read_text("utf-8"), path


def test_experiments_import_public_names_only():
    for path in (Path(vopt.__file__).parents[1] / "experiments").rglob("*.py"):
        for first, *rest in imported(path):
            assert first in vopt.__all__, path
            assert not rest or rest[0] in getattr(vopt, first).__all__, path
