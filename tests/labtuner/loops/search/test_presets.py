"""Each preset through a whole campaign as its vendor ships it, and awkward present tunings."""

import numpy as np
import pytest
from loops import loop_study
from studies import ScriptedOperator

from labtuner.campaign.campaign import Campaign
from labtuner.campaign.commissioning import check_rig
from labtuner.campaign.repeat.simulation import simulate_campaign
from labtuner.errors import StudyError
from labtuner.loops.result.verdict import loop_comparison
from labtuner.loops.search.writable import Writable
from labtuner.search import choose
from labtuner.strategy import Evidence
from labtuner.study.block_presets import PRESETS

PERCENT = {"op_range": [0, 100], "proportional_on": "error"}
SPAN = {"pv_range": [0, 200]}
IDEAL = {"form": "ideal", "gain_unit": "op_per_pv", **PERCENT}
ROCKWELL = {"gain_unit": "percent_per_percent", **SPAN, **PERCENT}

# What a user has to state for a PI; the setting that means a gain of 1; the one that means 1 s of Ti, or for
# a parallel block 1/s of Ki.
BLOCKS = {
    "isa": ({}, {"Kp": 1, "Ti": 1}),
    "parallel": ({}, {"Kp": 1, "Ki": 1}),
    "series": ({}, {"Kp": 1, "Ti": 1}),
    "custom": ({**IDEAL, "integral_unit": "s"}, {"Kp": 1, "Ti": 1}),
    "siemens_pid_compact": ({}, {"Kp": 1, "Ti": 1}),
    "siemens_cont_c": ({"integral_unit": "ms"}, {"Kp": 1, "Ti": 1000}),
    "rockwell_pid_independent": (ROCKWELL, {"Kp": 2, "Ki": 2}),
    "rockwell_pid_dependent": (ROCKWELL, {"Kp": 2, "Ti": 1 / 60}),
    "rockwell_pide_independent": (SPAN | PERCENT, {"Kp": 2, "Ki": 120}),
    "rockwell_pide_dependent": (SPAN | PERCENT, {"Kp": 2, "Ti": 1 / 60}),
    "codesys_pid": (IDEAL, {"Kp": 1, "Ti": 1}),
    "beckhoff_basic_pid": (IDEAL, {"Kp": 1, "Ti": 1}),
    "deltav_pid": ({"form": "series", **SPAN, **PERCENT}, {"Kp": 2, "Ti": 1}),
    "eurotherm_3216": (IDEAL | {"gain_unit": "band"}, {"PB": 100, "Ti": 1}),
    "arduino_pid": ({}, {"Kp": 1, "Ki": 1}),
    "openplc_pid": ({"op_range": [0, 100], "bumpless": True}, {"Kp": 1, "Ti": 1}),
}
TRUE_DERIVATIVE = {"derivative_unit": "s", "derivative_on": "pv", "filter_ratio": 8}


def preset_study(name, kp=0.5, ki=0.5 / 120, derivative=0.0, truth=None, **overrides):
    """The example's process under this block, with a tag for the derivative that is not to be tuned."""
    keys, ones = BLOCKS[name]
    (gain, one_gain), (integral, one_integral) = ones.items()
    present = {
        gain: one_gain / kp if gain == "PB" else one_gain * kp,
        integral: one_integral * (ki if integral == "Ki" else (kp or 1) / ki),
        "Kd" if integral == "Ki" else "Td": derivative,
    }
    tags = {
        name: {"address": 2 * at, "type": "float32"} for at, name in enumerate([*present, "SP", "PV", "OP"])
    }
    known = PRESETS[name].keys() | ({"filter_ratio"} if "filter_s" in PRESETS[name] else set())
    unknown = {key: value for key, value in TRUE_DERIVATIVE.items() if key not in known}
    return loop_study(
        loop={"block": name, "step": 5, "band": 12, "derivative": False, **keys},
        rig__tags=tags,
        rig__initial={"SP": 50, "OP": 40, **present},
        rig__options__block=unknown | (truth or {}),
        **overrides,
    )


def true_peak(name, tuning):
    (gain, one_gain), (integral, one_integral) = BLOCKS[name][1].items()
    kp = one_gain / tuning[gain] if gain == "PB" else tuning[gain] / one_gain
    ki = tuning[integral] / one_integral if integral == "Ki" else kp * one_integral / tuning[integral]
    s = 1j * np.geomspace(1e-4, 10, 4000)
    loop = (kp + ki / s) * 2 * np.exp(-5.1 * s) / (1 + 40 * s) / (1 + 6 * s)
    return np.max(np.maximum(1, np.abs(loop)) / np.abs(1 + loop))


def last_advice(study):
    campaign = simulate_campaign(study)
    evidence = Evidence(study.without_rig(), campaign.trials, 99, campaign.trials[0].tuning)
    return campaign, choose.advise(evidence, propose=False)


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_that_tunes_a_pi_gets_to_its_first_experiment(name):
    study = preset_study(name)
    result = check_rig(study)
    present = {each.name: each.value for each in result.readings if each.name in study.space.names}
    assert not result.faulty
    assert choose.advise(Evidence(study.without_rig(), [], 1, present), True).proposal.tuning == present


@pytest.mark.long
@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_is_tuned_to_its_peak_with_its_derivative_off(name):
    best = simulate_campaign(preset_study(name)).recommended().tuning
    assert 1.5 < true_peak(name, best) < 1.65
    assert best.get("Td", best.get("Kd")) == 0


@pytest.mark.long
@pytest.mark.parametrize("name", sorted(PRESETS.keys() - {"custom"}))
def test_a_preset_with_its_derivative_described_beats_the_best_pi(name):
    study = preset_study(name)
    keys = {f"loop__{key}": value for key, value in study.rig.options["block"].items()}
    _, advice = last_advice(preset_study(name, loop__derivative=True, **keys))
    assert advice.loop.recommended.peak <= 1.6
    # The best PI for this peak has about Kp = 0.95 and Ti = 30 s, and so a load error of Ti / Kp = 32.
    assert advice.loop.recommended.load_error < 30


@pytest.mark.parametrize(
    ("name", "derivative"),
    [
        ("rockwell_pid_dependent", 0.1),
        pytest.param("rockwell_pide_independent", 0.15, marks=pytest.mark.long),
        pytest.param("deltav_pid", 8, marks=pytest.mark.long),
        pytest.param("siemens_cont_c", 5, marks=pytest.mark.long),
    ],
)
@pytest.mark.long
def test_a_present_derivative_that_is_not_described_gets_no_figures(name, derivative):
    campaign, advice = last_advice(preset_study(name, 1.0, 0.02, derivative))
    assert 1.5 < true_peak(name, campaign.recommended().tuning) < 1.65
    assert advice.loop.present is None and 1 not in [each.trial for each in advice.loop.trials]
    assert [each.kind for each in advice.loop.findings] == ["unknown_derivative"]
    assert "cannot be compared" in loop_comparison(advice.loop).text


@pytest.mark.long
def test_wrong_units_are_found_beside_a_derivative_that_is_not_described():
    study = preset_study("beckhoff_basic_pid", 1.0, 1.0, 6, truth={"integral_unit": "min"})
    campaign, advice = last_advice(study)
    assert len(campaign.trials) == 1 and "minutes" in advice.finished


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (lambda: preset_study("isa", kp=0), "Kp = 0 the block cannot move OP"),
        (lambda: preset_study("parallel", kp=0, ki=0), "Kp is 0, as is Ki"),
        (lambda: preset_study("arduino_pid", kp=-1), "negative_gain = true"),
        (lambda: preset_study("codesys_pid", derivative=3, rig__tags__OP=None), "give OP a tag"),
    ],
)
def test_a_present_tuning_that_is_no_start_is_named_by_the_check_and_by_the_search(study, words):
    result = check_rig(study())
    assert result.faulty and words in " ".join(f"{each.name} {each.problem}" for each in result.readings)
    present = {each.name: each.value for each in result.readings if each.name in study().space.names}
    advice = choose.advise(Evidence(study().without_rig(), [], 1, present), True)
    assert advice.proposal is None and words in advice.finished


def test_a_campaign_on_a_gain_of_0_writes_nothing(tmp_path):
    with Campaign.create(preset_study("isa", kp=0), tmp_path / "log.sqlite", ScriptedOperator()) as campaign:
        campaign.run()
        assert "cannot move OP" in campaign.outcome
        assert (campaign.log.writes(), campaign.log.trials()) == ([], [])


@pytest.mark.long
def test_a_parallel_block_with_only_an_integral_is_tuned():
    best = simulate_campaign(preset_study("parallel", kp=0, ki=0.004)).recommended().tuning
    assert 1.5 < true_peak("parallel", best) < 1.65


def test_a_limit_on_a_signal_that_the_twin_lacks_is_a_mistake_in_the_study():
    study = loop_study(signals__Flow={"range": [0, 9]}, constraints__flow={"signal": "Flow", "high": 5})
    with pytest.raises(StudyError, match=r"constraints\.flow: uses Flow"):
        check_rig(study)


def test_a_derivative_that_is_held_on_must_be_described():
    with pytest.raises(StudyError, match=r"parameters\.Td\.fixed: .* state derivative_on in"):
        check_rig(preset_study("codesys_pid", parameters__Td={"fixed": 3}))


def test_whole_number_tags_never_get_a_gain_or_an_integral_time_of_0():
    study = loop_study(**{f"rig__tags__{name}__type": "int16" for name in ("Kp", "Ti", "Td")})
    assert Writable(study, None).nearest({"Kp": -0.3, "Ti": 0.4, "Td": 0.4}) == {"Kp": -1, "Ti": 1, "Td": 0}
