import numpy as np
import pytest

from labtuner.search.learnt.step import TriedStep, vouched_step


@pytest.mark.parametrize(
    ("danger", "reach", "authority"),
    [
        pytest.param(lambda step: 0.0, 0.4, 1.0, id="all is well"),
        pytest.param(lambda step: step.authority - 0.1, 0.4, 0.1, id="feedback does the harm"),
        pytest.param(lambda step: (step.reach > 0.3) / 2 + 1 - step.authority, 0.2, 1.0, id="unstable plant"),
        pytest.param(lambda step: 1.0, 0.1, 1.0, id="nothing helps"),
    ],
)
def test_a_step_gives_up_only_what_the_twin_cannot_vouch_for(danger, reach, authority):
    step, _ = vouched_step(
        lambda each: TriedStep(danger(each), each, np.ones(3)), 0.4, np.ones(3), (1.0, 0.1)
    )
    assert (step.reach, step.authority) == (reach, authority)
