"""An engineer's model of the CSTR: balances that are known, and three reaction rates that are not."""

from typing import Any

import casadi

states = {"c_A": 1.0, "c_B": 1.0, "T_R": 100.0, "T_K": 100.0}
inputs = ["F"]
constants = {"rate_AB": 20.0, "rate_BC": 70.0, "rate_AD": 80.0, "c_A0": 5.1}


def derivatives(x: Any, u: Any, p: Any) -> dict[str, Any]:
    # Arrhenius' law about 130 °C, so that a rate can be tuned without touching its activation energy.
    warmth = 1 / 403.15 - 1 / (x.T_R + 273.15)
    a_to_b = p.rate_AB * casadi.exp(9758.3 * warmth) * x.c_A
    b_to_c = p.rate_BC * casadi.exp(9758.3 * warmth) * x.c_B
    a_to_d = p.rate_AD * casadi.exp(7704.0 * warmth) * x.c_A**2
    per_hour = {
        "c_A": u.F * (p.c_A0 - x.c_A) - a_to_b - a_to_d,
        "c_B": -u.F * x.c_B + a_to_b - b_to_c,
        "T_R": u.F * (130 - x.T_R)
        + 30.8 * (x.T_K - x.T_R)
        - 1.494 * a_to_b
        + 3.912 * b_to_c
        + 14.88 * a_to_d,
        "T_K": 86.69 * (x.T_R - x.T_K) - 450,
    }
    return {name: rate * (1 / 3600) for name, rate in per_hour.items()}
