"""The wheel works outside the checkout. It borrows this environment's libraries, so nothing is fetched."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = {"labtuner": "labtuner", "config": "labtuner/examples"}
SOURCES |= {folder: f"labtuner/{folder}" for folder in ("gui", "drivers", "sim")}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    copy = tmp_path_factory.mktemp("source")
    for folder in SOURCES:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", copy], check=True, capture_output=True
    )
    return next((copy / "dist").glob("*.whl"))


def test_the_wheel_holds_every_source_file_under_one_name(wheel):
    expected = {
        f"{target}/{path.relative_to(ROOT / folder).as_posix()}"
        for folder, target in SOURCES.items()
        for path in (ROOT / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name} == expected


def test_the_installed_wheel_runs_the_example(wheel, tmp_path):
    venv.create(tmp_path / "env", symlinks=os.name == "posix")
    paths = sysconfig.get_paths(vars={"base": tmp_path / "env", "platbase": tmp_path / "env"})
    zipfile.ZipFile(wheel).extractall(paths["purelib"])
    # A folder named in a .pth file is searched, but its own .pth files, the editable install's too, are not.
    Path(paths["purelib"], "libraries.pth").write_text(sysconfig.get_path("purelib"))
    python = shutil.which("python", path=paths["scripts"])

    def run(*arguments):
        return subprocess.run([python, *arguments], cwd=tmp_path, capture_output=True, text=True)

    assert str(tmp_path) in run("-c", "import labtuner.sim; print(labtuner.sim.__file__)").stdout
    finished = run(
        "-m", "labtuner", "run", "cstr", "--set", "search.budget=1", "--set", "search.strategy=random"
    )
    assert finished.returncode == 0, finished.stderr
    assert "Trials finished: 1 " in finished.stdout


@pytest.mark.parametrize(
    ("package", "extra", "arguments"),
    [
        ("tclab", "tclab", ["run", "tclab"]),
        ("asyncua", "opcua", ["check", "heater", "--rig", "opc.tcp://127.0.0.1:4840"]),
        ("distributed", "dask", ["repeat", "cstr", "--seeds", "1", "--scheduler", "tcp://127.0.0.1:8786"]),
    ],
)
def test_a_missing_extra_says_what_to_install(tmp_path, package, extra, arguments):
    script = f"import sys; sys.modules['{package}'] = None; from labtuner.cli import main; main()"
    run = subprocess.run(
        [sys.executable, "-c", script, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 2
    assert f'pip install ".[{extra}]"' in run.stderr
