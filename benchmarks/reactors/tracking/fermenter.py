"""A continuous fermenter after Henson and Seborg. The constants were not checked against their paper.

Substrate and product both slow the growth, and the yield falls, unmeasured. Units are g/L and hours.
"""

import casadi

states = {"X": 6.0, "S": 5.0, "P": 19.14, "clock": 0.0}
inputs = ["dilution"]
constants = {"growth": 0.48, "cell_yield": 0.4, "yield_lost": 0.07, "load_at_h": 12.0, "S_feed": 20.0}


def derivatives(x, u, p):
    cell_yield = p.cell_yield * (1 - casadi.if_else(x.clock > p.load_at_h, p.yield_lost, 0))
    growth = p.growth * (1 - x.P / 50) * x.S / (1.2 + x.S + x.S**2 / 22)
    rates = {
        "X": (growth - u.dilution) * x.X,
        "S": u.dilution * (p.S_feed - x.S) - growth * x.X / cell_yield,
        "P": (2.2 * growth + 0.2) * x.X - u.dilution * x.P,
        "clock": 1.0,
    }
    return {name: rate / 3600 for name, rate in rates.items()}
