"""The cases on which labtuner may be developed. Published plants run faster than their minutes."""

from . import builders as b
from .description import Pid

WOOD_BERRY = [[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.4, 3)]]
WARDLE_WOOD = [[(0.126, 60, 6), (-0.101, (48, 45), 12)], [(0.094, 38, 8), (-0.12, 35, 8)]]
# Its last entry, 0.87 (11.61s + 1) / ((3.89s + 1)(18.8s + 1)), is in partial fractions.
OGUNNAIKE_RAY = [
    [(0.66, 6.7, 2.6), (-0.61, 8.64, 3.5), (-0.0049, 9.06, 1)],
    [(1.11, 3.25, 6.5), (-2.36, 5, 3), (-0.01, 7.09, 1.2)],
    [(-34.68, 8.15, 9.2), (46.2, 10.9, 9.4), [(0.4505, 3.89, 1), (0.4195, 18.8, 1)]],
]

# fmt: off
CASES = [
    b.matrix("wood_berry", WOOD_BERRY, 0.2, "PI PI", "sluggish slack", per_percent=(0.1, 0.1)),
    b.matrix("wardle_wood", WARDLE_WOOD, 0.5, "PID PID", "slack sluggish", 200, 0.5, (10, 10)),
    b.quadruple_tank("four_tanks", (0.7, 0.6), (1.85, 2.35), (62, 90, 23, 30),
                     0.5, "PI PI", "sluggish sluggish"),
    b.matrix("second_order", [[(1.5, (8, 3), 1), (0.9, (10, 4), 2)],
                              [(-0.8, (7, 5), 1.5), (-1.1, (6, 2), 1.2)]],
             0.2, "PID PID", "oscillating slack", 200),
    b.level_and_flow("level_and_flow", [(1, 2, 1), (-0.8, 1.5, 1)], [(0.3, 3, 1), (1.2, 1.5, 0.6)], 0.02,
                     0.2, "PI PI", "oscillating sluggish"),
    b.matrix("one_way", [[(-2, 3, 0.4), None],
                         [(1.6, (2, 1), 0.3), (1, (4, 0.5), 0.6)]], 0.05, "PI PID", "slack oscillating", 50),
    b.matrix("fast_and_slow", [[(1.2, (2, 0.5), 0.5), (0.5, 10, 2)],
                               [(0.6, 50, 6), (0.9, (60, 8), 5)]], 0.2, "PI PID", "sluggish oscillating"),
    b.matrix("opposed", [[(1, 5, 1), (0.8, 6, 1.5)],
                         [(-1, 4, 1.2), (1.2, 7, 0.8)]], 0.1, "PI PI", "oscillating oscillating", 50),
    b.matrix("strongly_coupled", [[(2, 40, 4), (1.7, 50, 8)],
                                  [(1.5, 45, 7), (1.6, 30, 5)]], 1.0, "PI PI", "sluggish sluggish", 200),
    b.matrix("long_dead_times", [[(-0.8, (1, 0.3), 1.5), (0.3, 1.5, 2)],
                                 [(0.5, 2, 1), (0.7, (1.2, 0.4), 2)]], 0.1, "PID PI", "slack sluggish", 30),
    b.wrongly_paired(b.quadruple_tank("four_tanks_crossed", (0.43, 0.34), (1.75, 2.35), (63, 91, 39, 56),
                                      1.0, "PI PI", "sluggish sluggish")),
    b.matrix("ogunnaike_ray", OGUNNAIKE_RAY,
             0.25, "PI PI PI", "sluggish slack sluggish", per_percent=(1, 0.5, 50)),
    b.matrix("four_zones", [[(1.2, (12, 2), 1), (0.5, (16, 5), 2), (0.15, (20, 8), 4), None],
                            [(0.45, (15, 5), 2), (1, (10, 2), 1.2), (0.4, (15, 5), 2), (0.1, (20, 8), 4)],
                            [(0.1, (20, 8), 4), (0.4, (14, 6), 2), (1.1, (11, 1.5), 1), (0.45, (16, 4), 2)],
                            [None, (0.15, (22, 7), 4), (0.5, (15, 5), 2.5), (1.4, (14, 2.5), 1.5)]],
             0.25, "PID PI PI PID", "sluggish slack oscillating sluggish"),

    b.cascade("reactor", (0.8, (1, 0.2), 0.15), (1, (3, 0.6), 0.2),
              0.05, "PI PI", [Pid(0.6, 5), Pid(0.4, 2)]),
    b.cascade("reactor_pid", (-1.2, (6, 1), 0.8), (0.9, (25, 5), 2), 0.2, "PID PID", "oscillating sluggish",
              span=150, clarity=200),
    b.cascade("flow_under_level", (2.4, (1.5, 0.4), 0.4), (-0.01, 2, 2), 0.1, "PI PI", "oscillating slack",
              span=240, level=True, percent=True),
    b.cascade("feed_under_level", (0.12, 3, 1), (0.1, 4, 3), 0.25, "PI PI", "sluggish sluggish",
              step=2, span=12, clarity=50, level=True),
    b.cascade("steam_under_temperature", (9, (1.5, 0.5), 0.5), (0.12, (80, 18), 14),
              0.25, "PID PI", "slack sluggish", span=800, percent=True),
    b.cascade("coolant_under_temperature", (0.5, 2, 0.6), (-2, (15, 3), 4),
              0.2, "PI PI", "sluggish oscillating", span=40, clarity=50),
    b.cascade("jacket_acted_on", (0.6, (8, 1.5), 1), (0.9, (30, 3), 2), 0.25, "PID PI", "sluggish slack",
              span=120, back=(0.45, 8, 0), percent=True),
    b.cascade("cooled_jacket_acted_on", (-0.7, (2, 0.4), 0.3), (0.8, (5, 1), 0.4),
              0.05, "PI PID", "oscillating slack", clarity=200, back=(0.6, 2, 0)),
    b.cascade("nearly_as_slow", (1, (4, 1), 1.5), (1.3, 5, 1),
              0.2, "PI PI", "slack slack", step=4, clarity=30),
    b.cascade("pressure_under_composition", (-0.08, (3, 0.6), 0.6), (-14, (20, 6), 12), 0.2, "PID PI",
              "oscillating oscillating", step=4, span=10, percent=True),

    b.nonlinear("equal_percentage", b.equal_percentage(30, (4, 0.8), 0.6), (12, 30, 60), 12, 2,
                0.1, "PI", "sluggish"),
    b.nonlinear("equal_percentage_cooler", b.equal_percentage(50, (40, 8), 6, (120, 20)), (55, 80, 105), 80,
                3,
                1.0, "PID", "oscillating", 200),
    b.nonlinear("quick_opening", b.quick_opening(2.5, (2, 0.4), 0.4), (35, 60, 85), 85, 3,
                0.05, "PI", "slack", 50),
    b.nonlinear("split_range", b.split_range(0.75, (6, 12), (1.5, 1), 1), (40, 86), 86, 3,
                0.2, "PID", "sluggish"),
    b.nonlinear("split_range_vent", b.split_range(0.3, (5, 3), (0.5, 0.7), 0.5, (10, 0)), (3, 5, 8.4), 5, 0.3,
                0.1, "PI", "oscillating", 50),
    b.nonlinear("conical_tank", b.conical_tank(120, 0.3, 2, 2), (20, 45, 70), 45, 3, 0.5, "PI", "sluggish"),
    b.nonlinear("ph", b.titration(8, (15, 3), 3), (4.5, 7, 9.5), 9.5, 0.4, 0.5, "PID", "slack"),
    b.nonlinear("ph_one_side", b.titration(12, (5, 1), 1.5, (12, 2)), (7.5, 9, 10.5), 9, 0.3,
                0.2, "PI", "sluggish", 30),
    b.nonlinear("long_pipe", b.flow_dependent((3, 0.5), 1.2), (30, 55, 80), 80, 4, 0.1, "PID", "oscillating"),
    b.nonlinear("exchanger", b.flow_dependent((15, 3), 2, (150, 50)), (70, 95, 120), 95, 4,
                0.5, "PI", "slack", 50),
]
# fmt: on
