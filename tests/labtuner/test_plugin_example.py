"""The example of docs/plugins.md, taken from the page, installed into a folder of its own, and run."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from labtuner.log import Log
from labtuner.summary import recommended_trial

PAGE = (Path(__file__).parents[2] / "docs" / "plugins.md").read_text(encoding="utf-8")


@pytest.fixture
def labtuner(tmp_path):
    """Runs a command of the page. The package is laid out as pip would, which needs no registry."""
    for name, text in re.findall(r"^`([\w.]+)`\n\n```\w+\n(.*?)```", PAGE, re.MULTILINE | re.DOTALL):
        (tmp_path / name).write_text(text, encoding="utf-8")
    project = tomllib.loads((tmp_path / "pyproject.toml").read_text())["project"]
    metadata = tmp_path / "tank_tuning-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    (metadata / "entry_points.txt").write_text(
        "".join(
            f"[{group}]\n" + "".join(f"{name} = {target}\n" for name, target in points.items())
            for group, points in project["entry-points"].items()
        )
    )

    def run(command, *more):
        arguments = re.search(rf"^labtuner ({command} .*)$", PAGE, re.MULTILINE)[1].split()
        done = subprocess.run(
            [sys.executable, "-c", "from labtuner.cli import main; main()", *arguments, *more],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(tmp_path)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def test_a_third_partys_plant_controller_and_strategy_make_a_campaign(labtuner, tmp_path):
    labtuner("run", "--log", "tank.sqlite")
    with Log.open(tmp_path / "tank.sqlite") as log:
        trials, best = log.trials(traces=True), recommended_trial(log)
    assert [trial.tuning["gain"] for trial in trials[1:]] == [4, 6, 8]
    # At rest 0.1 × gain × (1 - level) = level / 20, so level = 2 gain / (1 + 2 gain).
    assert trials[3].traces[0].columns["level"][-1] == pytest.approx(16 / 17, abs=1e-4)
    assert best.number == 4


def test_a_third_partys_driver_is_found_by_its_scheme(labtuner, tmp_path):
    (tmp_path / "device").mkdir()
    for name, value in {"level": "1.234", "target": "0.5", "valve": "0.25"}.items():
        (tmp_path / "device" / name).write_text(value)
    assert re.search(r"level.*1\.234", labtuner("check"))
