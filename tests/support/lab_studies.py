"""A fed batch whose yield comes from the lab: simulated, on a link, and run by hand."""

import tomllib

from plain_tags import PlainTags

from labtuner.study import parse_study

PLANT = """
states = {"V": 1.0}
inputs = ["F"]
constants = {}

def derivatives(x, u, p):
    return {"V": u.F}
"""
RESULTS = """
def results(x, p):
    return {"yield": x.V / 10}
"""
BATCH = """
format = 1
name = "Fed batch"
rig = { driver = "sim", plant = "plant.py", speed = "max" }
experiment = { sample_time_s = 1, steps = 6, setpoints = { SP = [[0, 5]] } }
controller = { kind = "pid", measurement = "V" }
parameters = { Kp = { low = 0.1, high = 0.3 } }
results = { yield = { unit = "mol", range = [0, 0.8] } }
objective = { maximize = "yield", unit = "mol" }
search = { strategy = "best_measured", budget = 3 }
safety = { retry_s = 1 }

[signals]
V = { unit = "L", range = [0, 6], trip = [0, 8], noise = 0 }
SP = { range = [0, 6] }
F = { range = [0, 1], input = true, safe = 0 }
"""
MANUAL = """
format = 1
name = "By hand"
rig = { driver = "manual" }
parameters = { T = { low = 20, high = 80 }, base = { choices = ["NaOH", "KOH"] } }
objective = { maximize = "yield", unit = "mol" }
constraints = { pale = { signal = "colour", high = 5 } }
search = { strategy = "best_measured", budget = 3 }

[results]
yield = { unit = "mol", range = [0, 0.8] }
colour = { range = [0, 10] }
"""
ASSAY = {"context.assay": {"unit": "%", "range": [90, 100]}}
PROMPT = {"experiment.prompt": "Empty and charge the reactor"}
OWN_SENSOR = {"results": {}, "objective.maximize": "final(V)"}


def batch(folder, changes=None, reports=False):
    """The simulated study. It is also written to study.toml."""
    (folder / "plant.py").write_text(PLANT + RESULTS * reports)
    study = parse_study(BATCH, folder, "study.toml", changes or {})
    (folder / "study.toml").write_text(study.text, encoding="utf-8")
    return study


def manual(**sections):
    """As a dictionary."""
    return tomllib.loads(MANUAL) | sections


class Reactor(PlainTags):
    """A real plant, which nothing empties but `charge`. Each write of F lasts a second."""

    description, simulated = "the pilot reactor", False

    def __init__(self):
        self.values, self.doses, self.calls = {"V": 1.0, "F": 0.7, "SP": 0.0}, [], 0

    def charge(self, volume=1.0):
        self.values["V"] = volume

    def open(self):
        self.calls += 1

    def write(self, values):
        self.values |= values
        if values.get("F"):
            self.values["V"] += values["F"]
            self.doses.append(values["F"])
