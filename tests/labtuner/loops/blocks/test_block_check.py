import re

import numpy as np
import pytest
from simulated_loops import TUNING, loop_study, record

from labtuner.loops.blocks.block_check import check_block
from labtuner.loops.blocks.blocks import Block
from labtuner.records import Trace


def check(tuning=TUNING, **arguments):
    study = loop_study(tuning, **arguments)
    return check_block(Block(study.loop), [(tuning, record(study))])


@pytest.mark.parametrize(
    ("arguments", "action"),
    [
        ({}, 1),
        ({"noise": 0, "gain": -2}, -1),
        ({"noise": 0.3, "resting_op": 98}, 1),
        ({"scan_s": 2, "resolution": 0.1}, 1),
        ({"block": {"op_range": [36, 43]}}, 1),
        ({"block": {"proportional_on": "pv"}}, 1),
        ({"block": {"proportional_on": 0.5}}, 1),
    ],
)
def test_a_block_that_is_declared_rightly_is_confirmed(arguments, action):
    found = check(**arguments)
    assert (found.problem, found.confirmed, found.action) == ("", ("Kp", "Ti"), action)


@pytest.mark.parametrize(
    ("real", "tuning", "words"),
    [
        ({"integral_unit": "min"}, {"Ti": 0.5}, 'Ti were in minutes.*integral_unit = "min".*unit of Td'),
        ({"integral_unit": "ms"}, {"Ti": 30_000}, "Ti were in milliseconds"),
        ({"integral_unit": "1/min"}, {"Ti": 2}, "Ti were a rate for each minute"),
        ({"derivative_unit": "min"}, {"Td": 0.1}, "Td were in minutes"),
        ({"form": "parallel"}, {"Kp": 2.2, "Ti": 16}, "the parallel form"),
        ({"form": "series"}, {"Kp": 0.8, "Ti": 14, "Td": 10}, "the series form"),
        ({"gain_unit": "band"}, {"Kp": 80}, "Kp were a proportional band"),
        (
            {"gain_unit": "percent_per_percent", "pv_range": [0, 400]},
            {"Kp": 5},
            r"0\.2\d times.* [34]\d0 would",
        ),
    ],
)
def test_another_block_is_named(real, tuning, words):
    found = check(TUNING | tuning, block=real)
    assert found.confirmed == ()
    assert re.search(words, found.problem), found.problem


def test_a_gain_of_the_other_sign_than_declared_is_refused():
    assert (
        "negative_gain = true" in check(TUNING | {"Kp": -1.2}, changes={"loop.negative_gain": False}).problem
    )


def test_data_that_cannot_tell_neither_confirm_nor_alarm():
    study = loop_study()
    trace = record(study, [50, 55])
    unrelated = np.random.default_rng(0).normal(40, 1, len(trace))
    for columns in ({"OP": unrelated}, {"OP": 0 * unrelated + 40}, {"OP": np.nan * unrelated}):
        found = check_block(Block(study.loop), [(TUNING, Trace(trace.time_s, trace.columns | columns))])
        assert (found.problem, found.confirmed, found.action) == ("", (), 0)


@pytest.mark.parametrize(
    ("held_s", "real_s", "words"),
    [
        ((0, 4), (0, 4), ""),
        ((0, 4), (3, 7), ""),
        ((4,), (0,), "hardly filtered"),
        ((0.1,), (6,), "about [56]"),
    ],
    ids=["as written", "beside another filter", "ignored", "in minutes"],
)
def test_a_filter_that_is_tuned_is_checked_in_each_run(held_s, real_s, words):
    tag = {"rig.tags.Tf": {"address": 108, "type": "float32"}}
    studies = [loop_study(TUNING | {"Tf": each}, changes=tag) for each in real_s]
    runs = [(TUNING | {"Tf": each}, record(study)) for each, study in zip(held_s, studies, strict=True)]
    found = check_block(Block(studies[0].loop, studies[0].space.names), runs)
    assert re.search(words or "^$", found.problem), found.problem
    if not words:
        further_s = found.keys["pv_filter_s"] + found.keys["op_filter_s"]
        assert further_s == pytest.approx(real_s[0], abs=0.5)
