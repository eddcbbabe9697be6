"""Each reactor's experiment: what is measured, the limits, the aim, and what is uncertain."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    sample_time_s: float
    steps: int
    measured: dict
    """By signal: low and high of its range, and its sensor's standard deviation."""
    inputs: dict
    """By input: low, high and the safe value."""
    limits: dict
    """By signal: low and high, or None."""
    aim: str
    """To be made large: at the end of a batch, and otherwise on average."""
    batch: bool
    wrong: tuple
    """The two constants that the engineer's model has wrong."""
    start_spread: dict
    """By state: the standard deviation of its initial value."""
    disturbance: tuple
    """A constant that wanders in the plant, and its standard deviation by the end of an experiment."""


DEVELOPMENT = {
    "seborg": Case(
        sample_time_s=4,
        steps=60,
        measured={"c_A": (0, 1, 0.003), "T": (300, 400, 0.2)},
        inputs={"T_c": (250, 340, 295)},
        limits={"T": (None, 355)},
        aim="1 - c_A",
        batch=False,
        wrong=("k_0", "UA"),
        start_spread={"c_A": 0.01, "T": 1.0},
        disturbance=("T_feed", 1.0),
    ),
    "park_ramirez": Case(
        sample_time_s=720,
        steps=75,
        measured={"P": (0, 3, 0.01), "X": (0, 3, 0.01), "S": (0, 10, 0.02), "V": (0, 15, 0.02)},
        inputs={"feed": (0, 2, 0.1)},
        limits={"V": (None, 12), "S": (None, 8)},
        aim="P * V",
        batch=True,
        wrong=("growth", "uptake"),
        start_spread={"X": 0.02, "S": 0.1},
        disturbance=("S_feed", 0.3),
    ),
    "polymer": Case(
        sample_time_s=50,
        steps=80,
        measured={
            "T_R": (80, 100, 0.05),
            "T_M": (60, 100, 0.1),
            "T_adiabatic": (80, 120, 0.1),
            "m_P": (0, 20000, 20),
        },
        # No constant inputs keep the band. These come nearest, and leave it by 0.85 K.
        inputs={"feed": (0, 30000, 0), "T_jacket": (60, 100, 86), "T_cooler": (60, 100, 95)},
        limits={"T_R": (88, 92), "T_adiabatic": (None, 109)},
        aim="m_P",
        batch=True,
        wrong=("rate", "reaction_heat"),
        start_spread={"m_A": 15, "T_R": 0.2},
        disturbance=("T_feed", 2.0),
    ),
    "williams_otto": Case(
        sample_time_s=60,
        steps=50,
        measured={
            "x_A": (0, 0.2, 0.0005),
            "x_E": (0, 0.4, 0.001),
            "x_G": (0, 0.2, 0.0005),
            "x_P": (0, 0.15, 0.0003),
        },
        inputs={"F_B": (4, 7, 6), "T": (70, 100, 80)},
        limits={"x_A": (None, 0.12), "x_G": (None, 0.08)},
        aim="(1043.38 * x_P + 20.92 * x_E) * (1.8275 + F_B) - 79.23 * 1.8275 - 118.34 * F_B",
        batch=False,
        wrong=("k_2", "k_3"),
        start_spread={"x_A": 0.002, "x_P": 0.002},
        disturbance=("F_A", 0.015),
    ),
    "lee_ramirez": Case(
        sample_time_s=720,
        steps=50,
        measured={"V": (0, 3, 0.005), "X": (0, 12, 0.02), "S": (0, 60, 0.1), "P": (0, 3, 0.005)},
        inputs={"glucose": (0, 1, 0), "inducer": (0, 1, 0.01)},
        limits={"V": (None, 1.6), "S": (None, 50)},
        aim="P * V",
        batch=True,
        wrong=("expression", "cell_yield"),
        start_spread={"X": 0.002, "S": 0.5},
        disturbance=("S_feed", 2.0),
    ),
    "four_tanks": Case(
        sample_time_s=10,
        steps=60,
        measured={"h_1": (0, 25, 0.05), "h_2": (0, 25, 0.05), "h_3": (0, 25, 0.05)},
        inputs={"v_1": (0, 10, 2), "v_2": (0, 10, 2)},
        limits={"h_2": (None, 14), "h_3": (None, 12)},
        aim="h_1",
        batch=False,
        wrong=("outlet_2", "pump_2"),
        start_spread={"h_1": 0.2, "h_2": 0.1, "h_3": 0.2, "h_4": 0.2},
        disturbance=("pump_1", 0.05),
    ),
}

# A blind test, but for the gray-box MPC on `ethanol`: faults that it showed were mended.
HELD_OUT = {
    "neutralisation": Case(
        sample_time_s=15,
        steps=60,
        measured={"h": (0, 30, 0.05), "pH": (4, 10, 0.02)},
        inputs={"acid": (10, 30, 16.6), "base": (10, 30, 15.6)},
        limits={"h": (None, 25), "pH": (6.3, 7.7)},
        aim="acid",
        batch=False,
        wrong=("valve", "acid_strength"),
        start_spread={"h": 0.2, "pH": 0.03},
        disturbance=("buffer", 0.03),
    ),
    "ethanol": Case(
        sample_time_s=3600,
        steps=54,
        measured={"X": (0, 20, 0.05), "S": (0, 160, 0.5), "P": (0, 150, 0.3), "V": (0, 250, 0.3)},
        inputs={"feed": (0, 12, 1)},
        limits={"V": (None, 200)},
        aim="P * V",
        batch=True,
        wrong=("growth", "production"),
        start_spread={"X": 0.02, "S": 1.0},
        disturbance=("S_feed", 2.0),
    ),
    "cott_macchietto": Case(
        sample_time_s=120,
        steps=60,
        measured={"C": (0, 8, 0.02), "T_R": (20, 120, 0.2), "T_J": (20, 120, 0.2)},
        inputs={"T_supply": (20, 120, 50)},
        limits={"T_R": (None, 90)},
        aim="C",
        batch=True,
        wrong=("k_1", "k_2"),
        start_spread={"A": 0.1, "T_R": 0.5},
        disturbance=("transfer", 1.5),
    ),
}

CASES = DEVELOPMENT | HELD_OUT
