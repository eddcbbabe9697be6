"""The rules on who may import whom, which keep a strategy from seeing inside a simulated plant."""

import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
OUTER = {"gui", "drivers", "sim"}


def absolute_imports(path):
    depth = len(path.relative_to(ROOT).parts) - 1
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level <= depth, f"{path} reaches out of its folder"
            if not node.level:
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def sources(*folders):
    return [path for folder in folders for path in (ROOT / folder).rglob("*.py")]


def test_no_folder_imports_gui_drivers_or_sim_by_name():
    for path in sources("labtuner", *OUTER):
        for name in absolute_imports(path):
            assert name.removeprefix("labtuner.").split(".")[0] not in OUTER, (path, name)


@pytest.mark.parametrize(
    ("library", "home"),
    [
        ("pymodbus", "drivers/modbus"),
        ("PyQt5", "gui"),
        ("tensorflow", "labtuner/strategies"),
        ("pickle", None),
    ],
)
def test_a_library_stays_in_its_folder(library, home):
    users = [
        p for p in sources("labtuner", *OUTER) if any(n.split(".")[0] == library for n in absolute_imports(p))
    ]
    assert bool(users) == bool(home)
    assert all(path.is_relative_to(ROOT / home) for path in users)


def test_every_package_goes_into_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"][
        "packages"
    ]
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in sources("labtuner", *OUTER)}
    assert {name if name.startswith("labtuner") else f"labtuner.{name}" for name in found} <= set(listed)


def test_help_imports_no_heavy_library():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "labtuner", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"tensorflow", "PyQt5", "casadi", "scipy", "matplotlib"}
