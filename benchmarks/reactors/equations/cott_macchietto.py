"""The exothermic batch of Cott and Macchietto, Industrial and Engineering Chemistry Research 28, 1989.

A + B gives the product C, and A + C gives waste. Amounts are in kmol, temperatures in °C, energies in kJ and
rates for each minute. The two rate constants are given at 95 °C.
"""

import casadi

states = {"A": 12.0, "B": 12.0, "C": 0.0, "T_R": 20.0, "T_J": 20.0}
inputs = ["T_supply"]
constants = {"k_1": 1.917e-3, "k_2": 6.95e-4, "transfer": 40.842}

AREA, JACKET_CAPACITY, JACKET_RENEWAL = 6.24, 692.1 * 1.8828, 0.348 / 0.6921


def derivatives(x, u, p):
    colder = 1 / (x.T_R + 273.15) - 1 / 368.15
    wanted = p.k_1 * casadi.exp(-10000 * colder) * x.A * x.B
    unwanted = p.k_2 * casadi.exp(-17000 * colder) * x.A * x.C
    capacity = 75.31 * x.A + 167.36 * x.B + 217.57 * x.C + 334.73 * (12 - x.B - x.C)
    from_jacket = p.transfer * AREA * (x.T_J - x.T_R)
    per_minute = {
        "A": -wanted - unwanted,
        "B": -wanted,
        "C": wanted - unwanted,
        "T_R": (41840 * wanted + 25105 * unwanted + from_jacket) / capacity,
        "T_J": JACKET_RENEWAL * (u.T_supply - x.T_J) - from_jacket / JACKET_CAPACITY,
    }
    return {name: rate / 60 for name, rate in per_minute.items()}
