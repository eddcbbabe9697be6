"""A dosed batch in which A turns to P or to waste. Only the lab sees P, and so how much goes which way."""

import numpy as np

from labtuner.records import Trace, Trial
from labtuner.study import parse_study

EQUATIONS = """
states = {"A": 0.2, "P": 0.0}
inputs = ["feed"]
constants = {"rate": 0.1, "selectivity": 0.5, "price": 2.0}
def derivatives(x, u, p):
    return {"A": u.feed - p.rate * x.A, "P": p.selectivity * p.rate * x.A}
"""
STUDY = """
format = 1
rig = { driver = "sim", plant = "model.py", speed = "max" }
experiment = { sample_time_s = 1, steps = 20 }
controller = { kind = "graybox_mpc", model = "model.py" }
objective = { maximize = "yield" }
results = { yield = { range = [0, 3], noise = 0.005, equals = "final(P)" } }
[parameters]
rate = { low = 0.05, high = 0.2, present = 0.1 }
selectivity = { low = 0.25, high = 1, present = 0.5 }
[signals]
A = { range = [0, 2], noise = 0.005 }
feed = { range = [0, 0.2], input = true, safe = 0 }
"""


def dosing(folder, changes=None):
    (folder / "model.py").write_text(EQUATIONS, encoding="utf-8")
    return parse_study(STUDY, folder, "dosing.toml", changes or {})


def batch(feed_at, rate=0.12, selectivity=0.7, first=0.2):
    """The true columns, by the exact solution. `feed_at` takes the step and A."""
    amount, product, rows = first, 0.0, []
    for step in range(21):
        feed = feed_at(step, amount)
        rows.append((amount, product, feed))
        after = feed / rate + (amount - feed / rate) * np.exp(-rate)
        amount, product = after, product + selectivity * (amount + feed - after)
    return dict(zip(("A", "P", "feed"), np.transpose(rows), strict=True))


def trial_of(study, number, controller=None, origin="search", context=None, **plant):
    """With noise, under the `controller` or else random feeds. `plant` is as for `batch`."""
    random = np.random.default_rng(number)
    feeds = np.repeat(random.uniform(0, 0.2, 5), 5)
    if controller:
        controller.begin(study.space.present)
    true = batch(
        lambda at, amount: controller.step({"A": amount})["feed"] if controller else feeds[at], **plant
    )
    columns = {n: random.normal(true[n], each.noise or 0) for n, each in study.signals.items()}
    told = {"yield": random.normal(true["P"][-1], 0.005)}
    traces = [Trace(np.arange(21.0), columns)]
    return Trial(number, {}, "completed", origin=origin, traces=traces, results=told, context=context or {})
