"""What every front end shows of a cascade's campaign."""

import json
import re
import shutil
from base64 import b64decode

import pytest
from command import labtuner
from studies import ScriptedOperator

from labtuner.campaign.campaign import Campaign
from labtuner.cli.terminal.summary import summary_text
from labtuner.files.exports import export
from labtuner.log import Log, LogWriter
from labtuner.study import load_study
from labtuner.study.plotted_signals import signal_groups
from labtuner.summary import summarise


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    path = tmp_path_factory.mktemp("cascade") / "cascade.sqlite"
    with Campaign.create(load_study("cascade", {"search.budget": 2}), path, ScriptedOperator()) as campaign:
        campaign.run()
    with Log.open(path) as opened:
        yield opened


def report_of(log, folder):
    export(log, folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


def test_the_summary_has_each_loop_where_it_holds_and_the_joint_peak(log):
    shown = json.loads(labtuner("show", log.path, "--json").stdout)
    reactor, jacket = shown["loops"]["reactor"], shown["loops"]["jacket"]
    assert shown["loop"] is None
    assert f"a joint peak of {shown['interaction']['peak']:.2f}" in shown["headline"]
    assert shown["comparison"]["verdict"] == "better"
    assert reactor["holds"]["tested"]["reactor_SP"] == [57, 63]
    assert reactor["holds"]["tested"]["reactor_OP"] == jacket["holds"]["tested"]["jacket_SP"]
    assert reactor["holds"]["neighbours"] == {
        name: value for name, value in shown["recommended"]["tuning"].items() if name.startswith("jacket")
    }
    assert shown["outside"] == []


def test_the_terminal_the_notebook_and_every_export_take_both_loops(log, tmp_path):
    summary, report = summarise(log), report_of(log, tmp_path)
    for page in (summary_text(log), summary._repr_html_(), report):
        for words in ("Loop reactor", "Loop jacket", "Joint peak", "speed ratio", "It relies on jacket_Kp"):
            assert words in page
    figures = [b64decode(each).decode() for each in re.findall(r'base64,([^"]*)', report)]
    assert sum("After a set-point step" in each for each in figures) == 2
    for name in ("a.json", "a.xlsx", "a.mat", "a"):
        export(log, tmp_path / name)
    assert "jacket_Ti" in (tmp_path / "a" / "trials.csv").read_text(encoding="utf-8")


def test_the_report_warns_of_a_plant_that_was_last_read_elsewhere(log, tmp_path):
    with LogWriter.open(shutil.copy(log.path, tmp_path)) as moved:
        moved.set_original(moved.original | {"reactor_SP": 90})
        moved.exclude(2)
        summary = summarise(moved)
        assert "reactor_SP is 90, and was tested from 57 to 63" in report_of(moved, tmp_path)
    assert summary.interaction.peak is summary.loops["jacket"].recommended is None


def test_each_pv_is_plotted_with_its_setpoint_and_then_the_valve(log):
    groups = {"reactor_PV": ["reactor_SP"], "jacket_PV": ["jacket_SP"], "jacket_OP": []}
    assert list(signal_groups(log.study).items()) == list(groups.items())
