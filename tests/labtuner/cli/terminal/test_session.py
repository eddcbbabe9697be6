"""A campaign in a real terminal or on a pipe, judged from the side of the PLC."""

import os
import pty
import select
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import pytest
from bench_plc import ORIGINAL, BenchPlc
from command import LABTUNER, wait_until

CTRL_C, CTRL_Q, CTRL_S, CTRL_Z, CTRL_BACKSLASH = b"\x03", b"\x11", b"\x13", b"\x1a", b"\x1c"
STEP = ("SP", 60.0)
RUN = [*LABTUNER, "run", "loop.toml", "--log", "a.sqlite", "--yes"]
LONG_EXPERIMENT = ("rig.speed=4", "experiment.steps=2000")
LONG_RESTORING = ("safety.retry_s=600", "rig.read_back_s=0.2")


@pytest.fixture
def plc(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with BenchPlc() as plc:
        (tmp_path / "loop.toml").write_text(plc.text, encoding="utf-8")
        yield plc


class Screen:
    """The user's end of a pseudo-terminal or a pipe."""

    def __init__(self, descriptor):
        self._descriptor, self._bytes = descriptor, b""

    def press(self, key):
        os.write(self._descriptor, key)

    @property
    def text(self):
        with suppress(OSError):
            while select.select([self._descriptor], [], [], 0)[0]:
                if not (more := os.read(self._descriptor, 65536)):
                    break
                self._bytes += more
        return self._bytes.decode(errors="replace")


@contextmanager
def running(command, ours, theirs, **options):
    environment = os.environ | {"TERM": "xterm"}
    process = subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment, **options)
    os.close(theirs)
    try:
        yield process, Screen(ours)
    finally:
        process.kill()
        process.wait()
        os.close(ours)


def in_terminal(*assignments):
    """The pseudo-terminal controls the process, so that keys become signals as they do for a user."""
    ours, theirs = pty.openpty()
    options = [part for assignment in assignments for part in ("--set", assignment)]
    return running(["setsid", "--ctty", *RUN, *options], ours, theirs, stdin=theirs)


def on_full_pipe(command):
    ours, theirs = os.pipe()
    os.set_blocking(theirs, False)
    with suppress(BlockingIOError):
        while True:
            os.write(theirs, b".")
    os.set_blocking(theirs, True)
    return running(command, ours, theirs, stdin=subprocess.DEVNULL)


def exit_status(process, screen):
    wait_until(lambda: screen.text is not None and process.poll() is not None)
    return process.returncode


def test_a_trip_and_a_signal_restore_the_plant_while_ctrl_s_holds_the_terminal(plc):
    # Ctrl-S is pressed in the first experiment. PV then climbs until it trips.
    with in_terminal(*LONG_EXPERIMENT) as (process, screen):
        wait_until(lambda: "Trial 1 of 4" in screen.text and STEP in plc.writes)
        screen.press(CTRL_S)
        seen = len(plc.writes)
        climbing = iter(range(60, 96, 5))
        plc.sensor = lambda value: next(climbing, 95) if plc["SP"] == 60 else value
        wait_until(lambda: ("Ti", ORIGINAL["Ti"]) in plc.writes[seen:])
        plc.sensor = lambda value: value

        wait_until(lambda: plc.writes.count(STEP) >= 2)
        process.terminate()
        wait_until(lambda: plc.settings == ORIGINAL)
        assert "tripped" not in screen.text, "the terminal was blocked all along"

        screen.press(CTRL_Q)
        assert exit_status(process, screen) == 1
        assert "Another Ctrl-C skips this" in screen.text
        assert 0 < screen.text.index("Trial 1   tripped") < screen.text.index("Stopped by the operator")


def test_a_whole_campaign_runs_into_a_full_pipe_and_loses_no_line(plc):
    script = """
import logging, warnings, labtuner
from labtuner.experiment.tags_rig import TagsRig

logging.basicConfig(format="%(message)s")
restore = TagsRig.restore

def talkative_restore(self, settings):
    print("by print")
    logging.getLogger("a.driver").error("by logging")
    warnings.warn("by warn")
    return restore(self, settings)

TagsRig.restore = talkative_restore
summary = labtuner.run("loop.toml", "a.sqlite", overrides={"rig.speed": 40}, yes=True)
print("the budget used is", summary.budget_used)
"""
    with on_full_pipe([sys.executable, "-c", script]) as (process, screen):
        wait_until(lambda: plc.writes.count(STEP) >= 4 and plc.settings == ORIGINAL)
        assert process.poll() is None
        assert exit_status(process, screen) == 0
        lines = [
            "by print",
            "by logging",
            "by warn",
            *(f"Trial {n}  " for n in (2, 3, 4)),
            "the budget used is 4",
        ]
        places = [screen.text.index(line) for line in lines]
        assert places == sorted(places)


def test_a_campaign_goes_on_when_the_reader_of_its_output_has_gone(plc):
    ours, theirs = os.pipe()
    os.close(ours)
    with running([*RUN, "--set", "rig.speed=40"], os.open(os.devnull, os.O_RDONLY), theirs):
        wait_until(lambda: plc.writes.count(STEP) >= 4 and plc.settings == ORIGINAL)


def test_ctrl_z_does_not_suspend_and_ctrl_c_does_not_cut_restoring_short(plc):
    with in_terminal(*LONG_EXPERIMENT, *LONG_RESTORING) as (process, screen):
        wait_until(lambda: STEP in plc.writes)
        screen.press(CTRL_Z)
        wait_until(lambda: "Ctrl-Z is ignored" in screen.text)

        plc.takes = lambda name, value: False
        screen.press(CTRL_C)
        wait_until(lambda: "press Ctrl-\\" in screen.text)
        refused = len(plc.writes)
        screen.press(CTRL_C)
        process.send_signal(signal.SIGTERM)
        wait_until(lambda: plc.writes[refused:].count(("SP", ORIGINAL["SP"])) >= 2)
        assert plc.settings != ORIGINAL

        plc.takes = lambda name, value: True
        assert exit_status(process, screen) == 1
        assert plc.settings == ORIGINAL


def test_ctrl_backslash_gives_up_and_says_what_to_enter_by_hand(plc):
    with in_terminal(*LONG_EXPERIMENT, *LONG_RESTORING) as (process, screen):
        wait_until(lambda: STEP in plc.writes)
        plc.takes = lambda name, value: False
        screen.press(CTRL_C)
        wait_until(lambda: "press Ctrl-\\" in screen.text)
        screen.press(CTRL_BACKSLASH)
        assert exit_status(process, screen) == 1
        assert "NOT RESTORED" in screen.text
        assert "Kp = 1.5, Ti = 600, SP = 35" in screen.text
