"""Reactors that are run by hand from a recipe. Each has a context that moves its best recipe.

The kinetics of `williams_otto` and `van_de_vusse` are those of the other benchmarks. The rest are made up.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import differential_evolution


@dataclass(frozen=True)
class Recipe:
    parameters: tuple
    """Name, low and high of each."""
    context: tuple
    """Name, low and high."""
    true: object
    """The yield, from the parameters and then the context."""

    @cache  # noqa: B019 - there are four recipes, and they live as long as the process
    def best(self, context):
        bounds = [each[1:] for each in self.parameters]
        return -differential_evolution(lambda x: -self.true(*x, context), bounds, seed=0, tol=1e-4).fun


def _arrhenius(rate, activation_k, celsius, at_celsius):
    return rate * np.exp(activation_k * (1 / (at_celsius + 273.15) - 1 / (celsius + 273.15)))


def _series(celsius, minutes, catalyst, activity):
    """A gives B, and B gives waste. The catalyst speeds both, and its lots differ. Percent of B."""
    first = _arrhenius(0.05, 6000, celsius, 70) * (catalyst * activity) ** 0.8
    second = _arrhenius(0.012, 9000, celsius, 70) * (0.3 + 0.7 * (catalyst * activity) ** 1.5)
    return 100 * first * (np.exp(-first * minutes) - np.exp(-second * minutes)) / (second - first)


def _substitution(celsius, minutes, equivalents, base, water):
    """A and a reagent give P, which reacts again. Water in the solvent uses up the reagent. Percent of P."""

    def rates(amounts, _):
        a, reagent, p = amounts
        wanted = _arrhenius(0.25, 4500, celsius, 60) * base / (0.5 + base) * a * reagent
        again = _arrhenius(0.03, 7000, celsius, 60) * base * p * reagent
        hydrolysis = _arrhenius(1.0, 3000, celsius, 60) * water * reagent
        return [-wanted, -wanted - again - hydrolysis, wanted - again]

    return 100 * odeint(rates, [1, equivalents, 0], [0, minutes])[-1, 2]


def _williams_otto(feed_b, celsius, feed_a):
    """The profit at the steady state."""
    speeds = np.array([1.6599e6, 7.2117e8, 2.6745e12]) * np.exp(
        -np.array([6666.7, 8333.3, 11111]) / (celsius + 273.15)
    )

    def rates(fractions, _):
        a, b, c, _, p = fractions
        first, second, third = speeds * [a * b, b * c, c * p]
        made = [-first, -first - second, 2 * first - 2 * second - third, 2 * second, second - 0.5 * third]
        return made + (np.array([feed_a, feed_b, 0, 0, 0]) - (feed_a + feed_b) * fractions) / 2105

    *_, e, p = odeint(rates, [0.1, 0.4, 0.02, 0.3, 0.1], [0, 8000])[-1]
    return (1143.38 * p + 25.92 * e) * (feed_a + feed_b) - 76.23 * feed_a - 114.34 * feed_b


def _van_de_vusse(flow, celsius, feed, activity):
    """A gives B gives C, and 2 A give D. B at the steady state, less the cost of the feed."""
    first = _arrhenius(39.6, 9758.3, celsius, 130) * activity
    third = _arrhenius(45.4, 7704.0, celsius, 130)
    a = (np.sqrt((flow + first) ** 2 + 4 * third * flow * feed) - flow - first) / (2 * third)
    return 100 * (first * a / (flow + first) - 0.1 * feed)


DEVELOPMENT = {
    "series": Recipe(
        (("T", 40, 110), ("minutes", 5, 60), ("catalyst", 0.3, 2)), ("activity", 0.4, 1.6), _series
    ),
    "substitution": Recipe(
        (("T", 30, 100), ("minutes", 2, 30), ("equivalents", 1, 3), ("base", 0.2, 2)),
        ("water", 0, 1),
        _substitution,
    ),
}
HELD_ASIDE = {
    "williams_otto": Recipe((("F_B", 2, 8), ("T", 70, 100)), ("F_A", 1.0, 2.6), _williams_otto),
    "van_de_vusse": Recipe(
        (("F", 5, 60), ("T", 90, 140), ("c_A0", 1, 8)), ("activity", 0.4, 1.6), _van_de_vusse
    ),
}
RECIPES = DEVELOPMENT | HELD_ASIDE
