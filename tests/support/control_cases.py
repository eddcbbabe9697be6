"""Ways to drive a controller or a simulated plant directly, for their tests."""

import numpy as np

from labtuner.campaign.repeat.simulation import Simulator
from labtuner.controller import make_controller


def random_tunings(study, count, seed=0):
    random = np.random.default_rng(seed)
    return [study.space.from_unit(random.random(len(study.space.free))) for _ in range(count)]


def answers(study, tuning, history):
    """What the rig's controller answers to each measurement in turn."""
    controller = make_controller(study)
    controller.begin(tuning)
    return [controller.step(measured) for measured in history]


def experiment(study, tuning=None):
    """One trial on the study's simulated rig."""
    with Simulator(study).opened() as simulator:
        return simulator.run(1, tuning or study.space.present)
