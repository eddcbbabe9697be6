import json

import numpy as np
import pytest
from command import labtuner
from loops import true_steps
from simulated_loops import MANUAL, TUNING, loop_study, record

from labtuner.errors import InputError
from labtuner.files.imports import Options
from labtuner.loops.suggest.suggestion import suggest
from labtuner.study import load_study, parse_study

STUDY = 'format = 1\n[loop]\nblock = "isa"\n'


def saved(folder, trace, names=("SP", "PV", "OP"), header=None):
    table = np.column_stack([trace.time_s, *(trace.columns[name] for name in names)])
    header = header or ",".join(["time_s", *names])
    np.savetxt(folder / "recording.csv", table, "%.4f", ",", header=header, comments="")
    return folder / "recording.csv"


def suggestion(path, text=STUDY, **options):
    return suggest(parse_study(text, path.parent), [path], Options(**options))


def true_peak(kp, ti_s, td_s=0.0, filter_s=0.0):
    s = 1j * np.geomspace(1e-3, 6, 2000)
    loop = kp * (1 + 1 / (ti_s * s) + td_s * s / (1 + td_s * s / 10)) * 2 * np.exp(-5.25 * s)
    loop /= (1 + 40 * s) * (1 + 6 * s) * (1 + filter_s * s)
    return max(np.abs(1 / (1 + loop)).max(), np.abs(loop / (1 + loop)).max())


def test_the_command_gives_a_robust_pid_from_a_recording_in_automatic(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY, encoding="utf-8")
    file = saved(tmp_path, record(loop_study()), ("PV", "OP"), "Time,TT101,Valve")
    run = labtuner(
        "suggest", tmp_path / "study.toml", file, "--json", "--map", "TT101=PV", "--map", "Valve=OP"
    )
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)
    assert list(found["tuning"]) == ["Kp", "Ti", "Td"]
    assert 1.45 < true_peak(*found["tuning"].values()) < 1.7
    assert found["peak"] == pytest.approx(1.6, abs=0.1)
    assert (found["model"]["gain"], found["findings"]) == (pytest.approx(2, rel=0.05), [])
    assert "read as seconds" in found["notes"][0]


def test_a_bump_test_with_fault_codes_gives_a_pi_in_the_blocks_own_units(tmp_path):
    trace = record(loop_study(changes=MANUAL), [40, 45, 45, 40, 40], moved="OP")
    trace.columns["PV"][[30, 150, 151]] = [0, 70, 70]
    trace.columns["PV"][200:215] = 3276.7
    found = suggestion(saved(tmp_path, trace), STUDY + 'derivative = false\nintegral_unit = "min"')
    assert list(found.tuning) == ["Kp", "Ti"]
    assert 1.45 < true_peak(found.tuning["Kp"], 60 * found.tuning["Ti"]) < 1.7
    assert "PV has 15 fault codes" in found.notes[0]
    assert "left out 3 of PV's readings" in found.notes[-1]


def test_one_short_test_is_found_in_a_long_recording(tmp_path):
    trace = record(loop_study(scan_s=1.0), [50] * 70 + [55, 50] + [50] * 20, hold_s=200, sample_s=2)
    found = suggestion(saved(tmp_path, trace), STUDY + "derivative = false")
    assert found.model.dead_time_s == pytest.approx(6, abs=2)
    assert 1.4 < true_peak(*found.tuning.values()) < 1.7


def test_a_recording_needs_op(tmp_path):
    with pytest.raises(InputError, match="no column for OP"):
        suggestion(saved(tmp_path, record(loop_study(), [50]), ("SP", "PV")))


def test_a_stated_present_tuning_is_judged_beside_the_suggestion(tmp_path):
    file = saved(tmp_path, record(loop_study()))
    stated = "".join(f"{name} = {{ present = {value} }}\n" for name, value in TUNING.items())
    found = suggestion(file, f"{STUDY}[parameters]\n{stated}")
    assert true_peak(*found.tuning.values()) < 1.7
    assert found.present.peak == pytest.approx(true_peak(*TUNING.values()), rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"load_steps": [[100, 5]], "drift": 0.05}, "OP only answers PV"),
        ({"changes": MANUAL}, "OP never moves"),
    ],
)
def test_a_recording_with_no_test_in_it_is_refused_with_the_test_to_make(tmp_path, arguments, cause):
    found = suggestion(saved(tmp_path, record(loop_study(**arguments), [50] * 5)))
    assert (found.tuning, found.peak, found.model) == (None, None, None)
    assert cause in found.verdict
    assert "A step test would" in found.verdict


def test_a_study_without_a_loop_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\[loop\]"):
        suggest(load_study("heater"), [tmp_path], Options())


def test_the_measured_board_gets_its_known_gain(shared_data):
    found = suggestion(shared_data / "tclab", columns={"T1": "PV", "Q1": "OP"})
    # The board warms by 39 K within its step test of 50%.
    assert found.model.gain == pytest.approx(39 / 50, rel=0.25)
    assert (found.peak, found.findings) == (pytest.approx(1.55, abs=0.06), [])


def test_a_filter_that_recordings_under_the_present_tuning_show_is_allowed_for(tmp_path):
    names = ("SP_working", "PV", "OP")
    trace = record(loop_study(setpoint_rate=0.5, block={"op_filter_s": 8}), names=names)
    present = "".join(f"{name} = {{ present = {value} }}\n" for name, value in TUNING.items())
    found = suggestion(saved(tmp_path, trace, names), f"{STUDY}[parameters]\n{present}")
    assert 1.45 < true_peak(*found.tuning.values(), filter_s=8) < 1.7


@pytest.mark.long
def test_a_suggestion_follows_the_aim(tmp_path):
    found = suggestion(saved(tmp_path, record(loop_study())), f'{STUDY}aim = "setpoint"\novershoot = 2\n')
    assert 0 < true_steps(loop_study(), found.tuning).overshoot_percent < 2.2
    assert "at most 2% of overshoot" in found.verdict
