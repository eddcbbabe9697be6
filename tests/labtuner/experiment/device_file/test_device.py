"""A device from a file, in its real process, on a real pseudo-terminal: the plant always ends up safe."""

import os
import subprocess
import sys
from contextlib import closing, suppress
from threading import Thread

import psutil
import pytest
from command import labtuner, started, wait_until
from labtuner.drivers.zeromq.server import ZmqServer
from modbus_bench import campaign_of, serving
from studies import ScriptedOperator

from labtuner.campaign.campaign import Campaign
from labtuner.campaign.commissioning import check_rig
from labtuner.campaign.preflight import preflight
from labtuner.errors import LinkError, RigError, StudyError
from labtuner.experiment.tags_rig import device_of
from labtuner.study import load_study

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="there are no pseudo-terminals")

DEVICE = """\
import ctypes, os, time, numpy, serial
class Device:
    def __init__(self, options):
        self.port = serial.Serial(options["port"], timeout=5)
        self.names = self.ask("open").split()
    def ask(self, line):
        print("asking", line)
        self.port.write(line.encode() + b"\\n")
        reply = self.port.readline().decode()
        if reply.startswith("!"):
            exec(reply[1:].strip())
        return reply
    def read(self):
        return {name: numpy.float32(self.ask(f"get {name}")) for name in self.names} | {"model": "X"}
    def write(self, values):
        for name, value in values.items():
            self.ask(f"set {name} {value}")
    def close(self):
        self.ask("close")
"""
STUDY = """\
format = 1
rig = {{ driver = "mine.py", speed = 25, options = {{ port = "{port}" }} }}
objective = {{ minimize = "iae(SP, T)" }}
search = {{ strategy = "best_measured", budget = 9 }}
[experiment]
sample_time_s = 1
steps = 8
setpoints = {{ SP = [[0, 40]] }}
[signals]
T = {{ range = [0, 100], trip = [0, 90] }}
SP = {{ range = [0, 100] }}
[parameters]
Kp = {{ low = 0.1, high = 5 }}
"""
HOSTED = {
    "controller": {"kind": "pid", "setpoint": "SP"},
    "experiment.reset.set": {"bath": 30},
    "signals.bath": {"range": [0, 100]},
    "signals.F": {"range": [0, 200], "input": True, "safe": 0},
}
TUNING = {"Kp": 2.0}


class Instrument:
    """The far end of the terminal. `fault` is code for the device to run when it next reads, once F is on."""

    def __init__(self, folder):
        self.values, self.heard = {"T": 20.0, "bath": 25.0, "F": 0.0}, []
        self.readable, self.fault, self.lasting = ["T", "bath"], "", False
        self._ours, self._theirs = os.openpty()
        self.file, self.path = folder / "mine.py", folder / "mine.toml"
        self.file.write_text(DEVICE)
        self.path.write_text(STUDY.format(port=os.ttyname(self._theirs)))
        Thread(target=self._serve, daemon=True).start()

    def study(self, overrides=HOSTED):
        return load_study(self.path, overrides)

    def written(self, name):
        return [float(each[2]) for each in self.heard if each[:2] == ["set", name]]

    def close(self):
        os.close(self._theirs)

    def _serve(self):
        with suppress(OSError), os.fdopen(self._ours, "rb") as lines:
            for line in lines:
                self.heard.append(words := line.decode().split())
                os.write(self._ours, f"{self._reply(words)}\n".encode())

    def _reply(self, words):
        values = self.values
        if words[0] == "set":
            values[words[1]] = float(words[2])
        elif words[0] == "get":
            if self.fault and (values["F"] or self.lasting):
                fault, self.fault = self.fault, self.fault * self.lasting
                return f"!{fault}"
            values["T"] += (values.get("SP", 20 + values["F"] / 2) - values["T"]) / 20
            return values[words[1]]
        return " ".join(self.readable)


@pytest.fixture
def instrument(tmp_path):
    with closing(Instrument(tmp_path)) as made:
        yield made


def test_a_campaign_restores_what_can_be_read_and_says_what_cannot(instrument, tmp_path):
    with campaign_of(instrument.study(), tmp_path / "log.sqlite", [TUNING]) as (campaign, operator):
        assert campaign.log.trial(1).status == "completed"
        assert campaign.log.code()[0].text == DEVICE
    assert str(instrument.file) in operator.events("code")[0]
    assert "F CANNOT BE READ" in operator.questions[0]
    assert "bath: 30 (now 25)" in operator.questions[0]
    assert (instrument.written("bath"), instrument.written("SP")) == ([30, 25], [])
    assert max(instrument.written("F")) > 0 == instrument.values["F"]
    assert instrument.heard[-1] == ["close"]


@pytest.mark.parametrize("readable", [True, False])
def test_a_tuning_in_the_device_is_put_back_or_else_to_the_studys_present_value(
    instrument, tmp_path, readable
):
    instrument.values |= {"Kp": 0.75, "SP": 22.0}
    instrument.readable = ["T", "Kp", "SP"] if readable else ["T"]
    study = instrument.study({"parameters.Kp.present": 0.5, "experiment.reset.set": {"SP": 24}})
    with campaign_of(study, tmp_path / "log.sqlite", [TUNING]) as (campaign, operator):
        assert campaign.log.trial(1).status == "completed"
        assert (instrument.values["Kp"], instrument.values["SP"]) == ((0.75, 22) if readable else (0.5, 24))
        campaign.apply(1)
    assert ("CANNOT BE READ" in operator.questions[0]) != readable
    assert instrument.values["Kp"] == 2


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("1 / 0", "ZeroDivisionError"),
        (
            "time.sleep(1000)",
            "read was still running after 1 s, and was ended; if it needs longer, raise rig.t",
        ),
        ("ctypes.string_at(0)", "read crashed Python"),
    ],
)
def test_a_fault_is_a_lost_link_and_the_trial_is_run_again(instrument, tmp_path, fault, words):
    instrument.fault = fault
    with campaign_of(instrument.study(), tmp_path / "log.sqlite", [TUNING]) as (campaign, operator):
        assert campaign.log.trial(1).status == "completed"
    assert f"mine.py, line 11: {words}" in operator.events("link")[0]
    assert instrument.heard[instrument.heard.index(["open"], 1) + 1] == ["set", "F", "0.0"]
    assert instrument.values["bath"] == 25


def test_the_inputs_are_made_safe_although_reading_never_works_again(instrument):
    with closing(device_of(instrument.study())) as device:
        device.open()
        device.write({"F": 5})
        instrument.fault, instrument.lasting = "os._exit(3)", True
        with pytest.raises(LinkError, match="line 11: its process ended during read, with status 3"):
            device.read(["T"])
        assert instrument.heard[-2:] == [["open"], ["set", "F", "0.0"]]


@pytest.mark.parametrize("hanging", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_plant_is_put_back_when_the_campaign_is_killed(instrument, tmp_path, hanging):
    log, study = tmp_path / "log.sqlite", instrument.study({**HOSTED, "experiment.steps": 5000})
    instrument.path.write_text(study.text)
    instrument.fault = "time.sleep(1000)" * hanging
    with started("run", instrument.path, "--yes", "--log", log) as campaign:
        try:
            wait_until(lambda: instrument.values["F"] > 0 and not instrument.fault)
            (device,) = [p for p in psutil.Process(campaign.pid).children() if "device" in p.cmdline()[-1]]
            if not hanging:
                assert "another campaign is driving /dev/" in check_rig(study).problem
        finally:
            campaign.kill()
    wait_until(lambda: instrument.heard[-1] == ["close"])
    assert instrument.heard[-3:-1] == [["set", "F", "0.0"], ["set", "bath", "25.0"]]
    wait_until(lambda: not device.is_running() or device.status() == "zombie")

    # As after a power cut, which nothing on the computer survives.
    instrument.values["bath"] = 30.0
    other = Campaign.create(study, tmp_path / "other.sqlite", ScriptedOperator())
    with other, pytest.raises(RigError, match="still holds bath = 30"):
        other.run()
    with Campaign.open(log, ScriptedOperator()) as resumed:
        resumed.restore()
    assert instrument.values["bath"] == 25


def test_it_can_be_served(instrument, tmp_path):
    served = instrument.study()
    with serving(ZmqServer(served, preflight(served), "zmq://127.0.0.1:0")) as server:
        study = instrument.study({**HOSTED, "rig.driver": "zmq", "rig.url": server.url})
        with campaign_of(study, tmp_path / "log.sqlite", [TUNING]) as (campaign, operator):
            assert campaign.log.trial(1).status == "completed"
    assert "F CANNOT BE READ" in operator.questions[0]
    assert (instrument.values["bath"], instrument.values["F"]) == (25, 0)


def test_loading_opens_nothing_and_checking_writes_nothing(instrument):
    preflight(instrument.study())
    assert not instrument.heard
    checked = check_rig(instrument.study())
    assert not checked.faulty
    assert {each.name: each.value for each in checked.readings}["bath"] == 25
    assert {each[0] for each in instrument.heard} == {"open", "get", "close"}


def returning(answer):
    return f"class Device:\n def write(self, values): pass\n def read(self):\n  return {answer}\n"


@pytest.mark.parametrize(
    ("code", "words"),
    [
        (returning("21.5"), "line 4: read returned 21.5; return a dictionary"),
        (returning("{'T': '21.5'}"), "line 4: read returned '21.5' for T, which is no number"),
        (returning("{'T': type('Quantity', (float,), {'units': 'K'})(300)}"), "give a plain number"),
        (returning("{'t': 21.5}"), "read() gave no value for T; of its other names, did you mean 't'?"),
        (returning("{'T': 21.5}"), "state parameters.Kp.present"),
    ],
)
def test_a_wrong_answer_is_named(instrument, code, words):
    instrument.file.write_text(code)
    checked = check_rig(instrument.study({}))
    assert checked.faulty
    assert words in checked.problem


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("\nclass Device(\n", "mine.py, line 2: SyntaxError"),
        ("class Device:\n def read(self): pass", "its class Device has no method write"),
        ("import sys\nsys.modules['pymeasure'] = None\nimport pymeasure", r"line 3: .*\.\[pymeasure\]"),
    ],
)
def test_a_file_that_cannot_be_loaded_is_a_mistake_in_the_study(instrument, code, words):
    instrument.file.write_text(code)
    with pytest.raises(StudyError, match=f"mine.toml, rig.driver: .*{words}"):
        check_rig(instrument.study())


def test_a_sample_that_is_given_once_is_not_lost(instrument):
    instrument.file.write_text(returning("{'T': 20} | next(given, {})") + "given = iter([{}, {'C': 0.5}])")
    study = instrument.study({**HOSTED, "signals.C": {"range": [0, 1], "sampled": True}})
    with closing(device_of(study)) as device:
        device.open()
        device.read(["T"])
        assert [str(device.read(["C"])["C"]) for _ in range(2)] == ["0.5", "nan"]


def test_the_example_runs_on_its_stand_in(tmp_path):
    pytest.importorskip("pymeasure")
    command = [
        sys.executable,
        "-m",
        "labtuner.examples.dosing_stand_in",
        "--folder",
        tmp_path,
        "--speed",
        "100",
    ]
    keys = {f"rig.options.{name}_port": tmp_path / name for name in ("thermostat", "pump")}
    keys |= {"rig.speed": 100, "search.budget": 1, "search.strategy": "best_measured", "experiment.steps": 30}
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as stand_in:
        try:
            stand_in.stdout.readline()
            done = labtuner(
                "run", "dosing", "--yes", *(f"--set={k}={v}" for k, v in keys.items()), cwd=tmp_path
            )
        finally:
            stand_in.terminate()
        told = stand_in.stdout.read()
    assert "Trials finished: 1 " in done.stdout, done.stdout + done.stderr
    assert told.endswith("The pump stops.\nThe bath is set to 25 °C.\n")
