"""Campaigns and recordings with filtered noise, and with a measured disturbance."""

import numpy as np
import pytest
from loops import loop_study, true_peak
from simulated_loops import loop_study as slow_loop
from simulated_loops import record

from labtuner.campaign.repeat.simulation import simulate_campaign
from labtuner.files.imports import Options
from labtuner.loops.result.text import loop_lines
from labtuner.loops.suggest.suggestion import suggest
from labtuner.records import Trace, Trial
from labtuner.search import choose
from labtuner.strategy import Evidence
from labtuner.study import parse_study

DV_TAG = {"address": 14, "table": "input", "type": "float32"}
JUMPS = {"start": 20, "jumps": {"size": 4, "every_s": 50}}
NAMES = ("SP", "PV", "OP", "DV")


def recorded(levels=(50, 55, 55, 50, 50), dv=JUMPS, gain=1.5):
    """The example's loop has a gain of 2."""
    paths = {"DV": {"gain": gain, "lags_s": [20], "dead_time_s": 12}}
    study = slow_loop(changes={"rig.tags.DV": DV_TAG, "rig.noise.DV": 0.05}, DV=dv, paths=paths)
    return record(study, levels, names=NAMES)


def suggested(folder, *traces):
    files = [folder / f"{index}.csv" for index in range(len(traces))]
    for file, trace in zip(files, traces, strict=True):
        table = np.column_stack([trace.time_s, *trace.columns.values()])
        np.savetxt(file, table, "%.4f", ",", header=",".join(["time_s", *NAMES]), comments="")
    return suggest(parse_study('format = 1\n[loop]\nblock = "isa"\n', folder), files, Options())


def test_a_dv_that_moves_during_a_test_spoils_nothing_and_gives_a_feed_forward(tmp_path):
    found = suggested(tmp_path, recorded())
    assert found.model.gain == pytest.approx(2, rel=0.04)
    assert found.report.fit.percent > 90
    assert found.feed_forward.gain == pytest.approx(-1.5 / 2, rel=0.05)
    assert found.feed_forward.lead_s > found.feed_forward.lag_s, "DV's lag is the shorter"
    assert found.feed_forward.text in "\n".join(loop_lines(found.report))


def test_dv_may_move_in_another_recording_than_the_test(tmp_path):
    found = suggested(tmp_path, recorded(dv={"start": 20}), recorded(levels=[50] * 5))
    assert found.feed_forward.gain == pytest.approx(-1.5 / 2, rel=0.05)


@pytest.mark.parametrize(
    ("changes", "words"), [({"dv": {"start": 20}}, "has not moved"), ({"gain": 1e-9}, "no effect of DV")]
)
def test_a_dv_that_shows_nothing_gets_no_numbers(tmp_path, changes, words):
    found = suggested(tmp_path, recorded(**changes)).feed_forward
    assert found.gain is None
    assert words in found.text


def test_traces_that_support_no_model_give_none_and_say_why():
    random, time_s = np.random.default_rng(0), 0.1 * np.arange(300)
    sp, pv = 50 + 5.0 * (time_s // 10 == 1), 50 + random.normal(size=300)
    op = 40 + 0.1 * (sp - pv) + 0.1 / 40 * np.cumsum(0.1 * (sp - pv))
    tuning, study = {"Kp": 0.1, "Ti": 40.0, "Td": 0.0}, loop_study()
    trace = Trace(time_s, {"PV": pv, "SP": sp, "OP": op})
    trial = Trial(1, tuning, "completed", "present", None, [trace], plan=study.first_plan())
    report = choose.advise(Evidence(study, [trial], 2, tuning), False).loop
    assert (report.model, report.fit) == (None, None)
    assert loop_lines(report)[0] == report.doubt
    assert "does not stand clear of noise" in report.doubt


@pytest.mark.long
@pytest.mark.parametrize("noise", [0.3, 0.8])
def test_a_campaign_behind_a_damped_transmitter_keeps_its_peak(noise):
    process = {"gain": 1.2, "lags_s": [2.5], "dead_time_s": 0.4, "scan_s": 0.05}
    settings = {"rig__initial__Kp": 0.6, "rig__initial__Ti": 3, "loop__step": 6, "loop__band": 15}
    study = loop_study(process | {"damping_s": 0.5}, rig__noise__PV=noise, **settings)
    campaign = simulate_campaign(study)
    with_damping = loop_study(process | {"lags_s": [2.5, 0.5]})
    assert 1.35 < true_peak(with_damping, campaign.recommended().tuning) < 1.7


@pytest.mark.long
def test_a_campaign_suggests_a_feed_forward():
    process = {"gain": 2, "lags_s": [40, 6], "dead_time_s": 5, "scan_s": 0.5, "DV": JUMPS}
    study = loop_study(
        process | {"paths": {"DV": {"gain": -1, "lags_s": [30], "dead_time_s": 12}}}, rig__tags__DV=DV_TAG
    )
    campaign = simulate_campaign(study)
    evidence = Evidence(study, campaign.trials, len(campaign.trials) + 1, campaign.trials[0].tuning)
    report = choose.advise(evidence, False).loop
    assert report.feed_forward.gain == pytest.approx(0.5, rel=0.05)
    assert not report.findings
