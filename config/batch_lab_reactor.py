"""Pyrrole (A) is fed diketene (B). A + B gives the product C, and 2 B give the impurity D.

The scheme and the reactor's constants are those of Srinivasan, Palanki and Bonvin, Computers and Chemical
Engineering 27, 2003. The heats of reaction are made up. Concentrations are in mol/L, and rates per minute.

Run as a program, this file stands in for the lab, and analyses one batch:

    python batch_lab_reactor.py LOG TRIAL
"""

import sys
from types import SimpleNamespace
from typing import Any

states = {"A": 0.72, "B": 0.05, "C": 0.0, "D": 0.0, "V": 1.0}
inputs = ["feed"]
constants = {"k_1": 0.07, "k_2": 0.09, "assay": 95.0}

FEED_AT_FULL_ASSAY = 5.25  # mol/L
HEAT_OF_C, HEAT_OF_D = 60_000, 80_000  # J/mol


def derivatives(x: Any, u: Any, p: Any) -> dict[str, Any]:
    wanted, unwanted, dilution = p.k_1 * x.A * x.B, p.k_2 * x.B**2, u.feed / 1000 / x.V
    per_minute = {
        "A": -wanted - dilution * x.A,
        "B": -wanted - 2 * unwanted + dilution * (FEED_AT_FULL_ASSAY * p.assay / 100 - x.B),
        "C": wanted - dilution * x.C,
        "D": unwanted - dilution * x.D,
        "V": u.feed / 1000,
    }
    return {name: rate / 60 for name, rate in per_minute.items()}


def outputs(x: Any, p: Any) -> dict[str, Any]:
    """What the calorimeter reads, in W."""
    return {"heat": (HEAT_OF_C * p.k_1 * x.A * x.B + HEAT_OF_D * p.k_2 * x.B**2) * x.V / 60}


def analyse(log: str, trial: int) -> str:
    """Plays the batch's feed again on the reactor's own constants, second by second."""
    import labtuner

    tables = labtuner.tables(log)
    trials, samples = tables["trials"], tables["samples"]
    (assay,) = trials["assay"][trials["trial"] == trial]
    x, true = dict(states), SimpleNamespace(k_1=0.053, k_2=0.128, assay=assay)
    for feed in samples["feed"][samples["trial"] == trial][:-1].repeat(300):
        rates = derivatives(SimpleNamespace(**x), SimpleNamespace(feed=feed), true)
        x = {name: x[name] + rates[name] for name in x}
    return f"yield={x['C'] * x['V']:.3f} impurity={x['D']:.3f}"


if __name__ == "__main__":
    print(analyse(sys.argv[1], int(sys.argv[2])))
