"""Published plants, on which the tuning of an MPC is measured, and the honesty of what is said about it."""

import sys
from importlib import import_module

try:
    import labtuner.search  # noqa: F401
except ModuleNotFoundError:
    # Release 4afc125, which is measured beside today's code, has these modules under other names.
    for today, released in {
        "labtuner.campaign.repeat.simulation": "labtuner.repeat.simulation",
        "labtuner.experiment.seeds": "labtuner.rigs.seeds",
        "labtuner.search.choose": "labtuner.strategies.choose",
    }.items():
        sys.modules[today] = import_module(released)
