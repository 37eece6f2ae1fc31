import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent
ROOMS = (
    "common physics allocation inputs cell compression aggregation meter rounds selection "
    "records engine report loop studies cli"
)
LAYERS = [
    *(f"fl_mmimo.{name}" for name in ROOMS.split()),
    "fl_mmimo",
    "fl_mmimo_flower",
    "fl_mmimo_mnist",
]
OUTSIDE = {"flwr": "fl_mmimo_flower"}
OUTSIDE |= dict.fromkeys(("torch", "torchvision", "mlxtend"), "fl_mmimo_mnist")


def layer(module):
    module = OUTSIDE.get(module.split(".")[0], module)
    return next((at for at, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}.")), -1)


def test_imports_run_in_one_direction():
    upward, checked = [], 0
    for root in (ROOT, ROOT / "strategies", ROOT / "examples"):
        for path in root.glob("fl_mmimo*/**/*.py"):
            own = layer(".".join(path.relative_to(root).with_suffix("").parts))
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                    names = [prefix + alias.name for alias in node.names]
                    if path.name in (
                        "counter.py",
                        "updates.py",
                        "torch_hooks.py",
                    ):  # loaded once the app has torch
                        names = [name for name in names if not name.startswith("torch")]
                    upward += [(path.name, name) for name in names if layer(name) > own]
                    checked += 1
    assert checked > 300
    assert not upward


def test_no_modules_import_each_other_in_a_circle():
    files = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for root in (ROOT, ROOT / "strategies", ROOT / "examples")
        for path in root.glob("fl_mmimo*/**/*.py")
    }
    imports = {
        module: {
            whole if (whole := f"{node.module}.{alias.name}") in files else node.module
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        for module, path in files.items()
    }
    assert set(TopologicalSorter(imports).static_order()) > files.keys()


def test_importing_is_light_and_leaves_the_environment_alone():
    program = """
import os, sys
before = dict(os.environ)
import fl_mmimo, fl_mmimo.cli, fl_mmimo_flower, fl_mmimo_mnist.cli
heavy = {"flwr", "torch", "cvxpy", "matplotlib", "numba", "ray"}
print(sorted(heavy & set(sys.modules)), before == os.environ)
"""
    env = {"PATH": "", "HOME": str(Path.home())}
    printed = subprocess.check_output([sys.executable, "-c", program], text=True, env=env)
    assert printed.strip() == "[] True"
