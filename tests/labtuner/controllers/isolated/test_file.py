"""A controller from a file, in its real process: whatever it does, the plant is left safe."""

import hashlib
import re

import psutil
import pytest
from command import wait_until
from labtuner.sim.tags import PlantTags
from own_controllers import FAULTY, FAULTY_LINE, faulty_study, own_study
from studies import ScriptedOperator

from labtuner.campaign.campaign import Campaign
from labtuner.campaign.preflight import preflight
from labtuner.campaign.repeat.simulation import Simulator
from labtuner.errors import StudyError
from labtuner.experiment.tags_rig import TagsRig
from labtuner.records import State
from labtuner.rig import Run

SOUND, FAILING = {"Kp": 15.0, "Ti": 50.0}, {"Kp": 5.0, "Ti": 50.0}


def children(folder):
    """The controller's processes, which run in its folder."""
    return [
        each
        for each in psutil.Process().children()
        if each.status() != "zombie" and each.cwd() == str(folder)
    ]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("print('x' * 200_000, '\\nsolving'); 1 / 0", 'ZeroDivisionError.*last printed "solving"'),
        ("sys.exit(3)", "SystemExit: 3"),
        ("os._exit(3)", "ended during step, with status 3"),
        ("ctypes.string_at(0)", "crashed Python"),
        ("re.match('(a+)+$', 'a' * 80 + 'b')", "still running after 0.5 s"),
        ("time.sleep(0.2)", "still running after 0.1 s"),
        ("return {'OP': float('nan')}", "returned nan for OP"),
        ("return {'op': 1}", "nothing for the input OP.*did you mean 'OP'"),
    ],
)
def test_a_fault_trips_the_trial_and_names_the_line(tmp_path, fault, words):
    with Simulator(faulty_study(tmp_path, fault, experiment__sample_time_s=0.1)).opened() as simulator:
        trial = simulator.run(1, FAILING)
    assert trial.status == "tripped"
    assert re.match(f"Mine.py, line {FAULTY_LINE}: .*{words}", trial.trip)
    outputs = trial.traces[0].columns["OP"].tolist()
    assert outputs[:2] == [6, 7]
    assert outputs[-1] == 0
    assert not children(tmp_path)


def test_none_is_a_failed_solve_and_a_fault_does_not_outlast_its_trial(tmp_path):
    study = faulty_study(tmp_path, "return None if self.samples == 3 else 'open'")
    with Simulator(study).opened() as simulator:
        failed = simulator.run(1, FAILING)
        (tmp_path / "Mine.py").write_text("half an edit (")
        sound = simulator.run(2, SOUND)
    assert failed.traces[0].columns["OP"].tolist() == [6, 7, 0, 0]
    assert "step returned 'open'" in failed.trip
    assert sound.traces[0].columns["OP"].tolist() == [16, 17, 18, 19, 20, 21, 21]


def test_stop_makes_the_plant_safe_while_the_controller_hangs(tmp_path):
    study = faulty_study(tmp_path, "open('hanging', 'w'); time.sleep(1000)", safety__step_timeout_s=1000)
    tags = PlantTags(study)
    rig = TagsRig(study, tags)
    rig.connect()
    rig.claim()
    rig.write(FAILING)
    rig.start(Run("first", 0))
    wait_until((tmp_path / "hanging").exists)
    assert tags.read(["OP"]) == {"OP": 7}
    assert children(tmp_path)
    rig.stop()
    assert tags.read(["OP"]) == {"OP": 0}
    rig.close()
    assert not children(tmp_path)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("\nclass Controller(\n", "Mine.py, line 2: SyntaxError"),
        ("class Pi: pass", "no class named Controller"),
        ("import time\ntime.sleep(1000)", "Mine.py, line 2: loading was still running after 1 s"),
    ],
)
def test_a_file_that_cannot_be_loaded_is_a_mistake_in_the_study(tmp_path, code, words):
    with pytest.raises(StudyError, match=f"own.toml, controller.kind: .*{words}"):
        preflight(own_study(tmp_path, code, safety__begin_timeout_s=1))


def test_the_log_keeps_each_text_and_a_change_is_told_on_resuming(tmp_path):
    file, path, operator = tmp_path / "Mine.py", tmp_path / "own.sqlite", ScriptedOperator()
    study = faulty_study(
        tmp_path, "1 / 0", parameters__Kp__high=9, search__budget=2, safety__trips_to_pause=1
    )
    broken, mended = file.read_text(), FAULTY.format(fault="pass")
    with Campaign.create(study, path, operator) as campaign:
        assert str(file) in operator.events("code")[0]
        assert campaign.run() == State.PAUSED
    assert not operator.events("code_changed")

    file.unlink()
    with Campaign.open(path, operator) as campaign:
        campaign.restore()
        file.write_text(mended)
        assert campaign.run() == State.FINISHED
        code, trials = campaign.log.code(), campaign.log.trials()
    assert "Mine.py has changed" in operator.events("code_changed")[0]
    assert [(each.text, each.first_trial) for each in code] == [(broken, 1), (mended, 2)]
    assert code[1].sha256 == hashlib.sha256(mended.encode()).hexdigest()
    assert [(each.status, each.excluded) for each in trials] == [("tripped", True), ("completed", False)]
