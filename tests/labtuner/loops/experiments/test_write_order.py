"""Without a model, no mixture on the way from one tuning to another is more aggressive than both."""

from itertools import product

import pytest
from loops import loop_study
from watched_loops import PRESENT, cascade

from labtuner.loops.experiments.write_order import all_in_order, order_without_a_model


@pytest.mark.parametrize(
    ("master", "slave", "order"),
    [
        (2, 2, "jacket reactor"),
        (0.5, 0.5, "reactor jacket"),
        (0.5, 2, "reactor jacket"),
        (2, 0.5, "jacket reactor"),
    ],
)
def test_gentler_loops_go_first_and_a_master_never_outruns_its_slave(master, slave, order):
    study, new = cascade(), PRESENT | {"reactor_Kp": 0.6 * master, "jacket_Ti": 2 / slave}
    assert order_without_a_model(study, PRESENT, new) == order.split()
    assert order_without_a_model(study, new, PRESENT) == order.split()[::-1]


def test_no_mixture_of_one_loops_settings_has_a_higher_gain_than_both_ends():
    def gains(tuning):
        kp, ti, td = tuning["Kp"], tuning["Ti"], tuning["Td"]
        return kp, ti and kp / ti, kp * td

    study, old = loop_study(), {"Kp": 2.0, "Ti": 10.0, "Td": 1.0}
    for values in product((1.0, 5.0), (0.0, 4.0, 30.0), (0.0, 3.0)):
        new, mixture = dict(zip(old, values, strict=True)), dict(old)
        steps = all_in_order(study, old, new, None)
        assert list(all_in_order(study, new, old, None)) == list(steps)[::-1]
        for name, value in steps.items():
            mixture[name] = value
            assert all(now <= max(ends) for now, *ends in zip(*map(gains, (mixture, old, new)), strict=True))
