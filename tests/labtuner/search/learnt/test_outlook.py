import numpy as np
import pytest

from labtuner.search.learnt.outlook import Outlook
from labtuner.study import load_study


@pytest.mark.parametrize(
    ("risk", "low", "high"), [(0.6, 0.999, 1), (0.05, 0.499, 0.501), (0.001, 0.05, 0.2), (0.0, 0, 0.001)]
)
def test_a_small_risk_on_the_twin_may_still_be_too_much_on_the_plant(risk, low, high):
    study = load_study("cstr_learnt", {"constraints.temperature.risk": 0.05})
    assert low <= Outlook(np.zeros(2), {"temperature": risk}, 0.0).chance_of_excess_risk(study) <= high


def test_without_limits_there_is_no_risk():
    study = load_study("cstr_learnt", {"constraints": None})
    assert Outlook(np.zeros(2), {}, 0.0).chance_of_excess_risk(study) == 0
