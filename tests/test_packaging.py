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


@pytest.fixture
def run(wheel, tmp_path):
    """Runs the Python of an environment in tmp_path that has the wheel."""
    venv.create(tmp_path / "env", symlinks=os.name == "posix")
    paths = sysconfig.get_paths(vars={"base": tmp_path / "env", "platbase": tmp_path / "env"})
    zipfile.ZipFile(wheel).extractall(paths["purelib"])
    # A folder named in a .pth file is searched, but its own .pth files, the editable install's too, are not.
    Path(paths["purelib"], "libraries.pth").write_text(str(Path(pytest.__file__).parents[1]))
    python = shutil.which("python", path=paths["scripts"])

    return lambda *words: subprocess.run([python, *words], cwd=tmp_path, capture_output=True, text=True)


@pytest.fixture
def read_only(run, tmp_path, monkeypatch):
    """Root writes in any folder, so a file stands wherever a cache or a setting would need one."""
    if sys.platform != "linux":
        pytest.skip("the folders are Linux's")
    for package in list((tmp_path / "env").rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    monkeypatch.setenv("HOME", os.devnull)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    for variable in ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NUMBA_CACHE_DIR", "MPLCONFIGDIR"):
        monkeypatch.delenv(variable, raising=False)


def test_the_installed_wheel_runs_the_example(run, tmp_path):
    assert str(tmp_path) in run("-c", "import labtuner.sim; print(labtuner.sim.__file__)").stdout
    finished = run(
        "-m", "labtuner", "run", "cstr", "--set", "search.budget=1", "--set", "search.strategy=best_measured"
    )
    assert finished.returncode == 0, finished.stderr
    assert "Trials finished: 1 " in finished.stdout


@pytest.mark.usefixtures("read_only")
def test_compiled_code_loads_in_a_read_only_installation_and_home(run):
    """numba comes first, as it may in a user's script."""
    loaded = run("-c", "import numba, labtuner.twin.linear.kalman, matplotlib")
    assert (loaded.returncode, loaded.stderr) == (0, "")


@pytest.mark.long
@pytest.mark.usefixtures("read_only")
def test_a_loop_is_tuned_in_a_read_only_installation_and_home(run):
    finished = run("-m", "labtuner", "run", "loop", "--set", "rig.speed=max")
    assert finished.returncode == 0 and "is recommended" in finished.stdout, finished.stderr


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
