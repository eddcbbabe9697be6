"""The pH neutralisation of Henson and Seborg, Nonlinear Process Control, 1997: acid, base and a buffer mix.

The charge balance is differentiated, so that the pH is a state in place of the first reaction invariant.
The level is in cm, flows in mL/s and the invariants in mmol/L. Its published steady state is the start.
"""

import casadi

states = {"h": 14.0, "pH": 7.0, "carbonate": 0.528}
inputs = ["acid", "base"]
constants = {"valve": 8.75, "acid_strength": 3.0, "buffer": 0.55}

AREA, PK_1, PK_2 = 207.0, 6.35, 10.25
LN_10 = 2.302585092994046


def derivatives(x, u, p):
    protons, hydroxide = 1e3 * 10**-x.pH, 1e3 * 10 ** (x.pH - 14)
    undissociated, twice = 10 ** (PK_1 - x.pH), 10 ** (x.pH - PK_2)
    forms = 1 + undissociated + twice
    charge = (1 + 2 * twice) / forms
    charge_slope = LN_10 * (undissociated + twice + 4 * undissociated * twice) / forms**2
    acidity = protons - hydroxide - x.carbonate * charge

    def mixed(inside, of_acid, of_buffer, of_base):
        inflows = (u.acid, of_acid), (p.buffer, of_buffer), (u.base, of_base)
        return sum(flow * (its - inside) for flow, its in inflows) / (AREA * x.h)

    of_acidity, of_carbonate = mixed(acidity, p.acid_strength, -30, -3.05), mixed(x.carbonate, 0, 30, 0.05)
    capacity = LN_10 * (protons + hydroxide) + x.carbonate * charge_slope
    return {
        "h": (u.acid + p.buffer + u.base - p.valve * casadi.sqrt(x.h)) / AREA,
        "pH": -(of_acidity + charge * of_carbonate) / capacity,
        "carbonate": of_carbonate,
    }
