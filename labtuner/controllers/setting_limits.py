"""What a PLC does to the settings that are written to it, worked out from what was read back.

A setting may be clamped at either end, held in steps, or left as it was when a value is out of its range.
Where the readings fit both a step and a clamp, the step is assumed: the next write shows if that was wrong,
while a clamp that is wrongly assumed would never be tried again.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

from labtuner.loops.records import HeldValues
from labtuner.records import ReadBack, Trial, Tuning

KIND = "setting_limit"
"""Of the finding and of the event that tell of a limit."""

MOST_IGNORED = 3
"""So many writes in a row that change nothing are a fault of the link or the program, and no limit."""

ROUNDING = 0.05
"""A setting that reads back within this share of what was written may only have been rounded."""

# A float32, in which most PLCs hold a setting, has about seven digits.
_DIGITS = 7
_USUAL_STEPS = (0.0001, 0.001, 0.01, 0.1, 1.0)
_OTHER_STEPS = (0.002, 0.005, 0.02, 0.05, 0.2, 0.25, 0.5, 2.0, 5.0, 10.0, 50.0, 100.0, 1000.0)
# The simplest account wins. These put a usual step before a clamp, and a clamp before any other step.
_USUAL_STEP_COST, _END_COST, _OTHER_STEP_COST = 1, 2, 3
# A limit that shows only by refusals is found by halving the gap, to this share of the setting. On average
# that gives away the 5% for which a loop's search makes no further experiment.
_CLOSE_ENOUGH = 0.1
# Or until so many refusals, each of which takes rig.read_back_s. They narrow a factor of 5 to that share.
_MOST_REFUSALS = 4

_Pair = tuple[float, float]
"""A value that was written, and what was read back."""


@dataclass(frozen=True)
class _End:
    """One end of a setting's range."""

    bound: float
    """The furthest value to write."""
    held: float
    """The furthest that the PLC is known to hold. While it is not `bound`, the end is still being sought."""
    example: _Pair
    is_clamp: bool


@dataclass(frozen=True)
class SettingLimit:
    step: float = 0.0
    low: _End | None = None
    high: _End | None = None
    rounded: dict[float, float] = field(default_factory=dict)
    """The values that the step explains, and what became of each."""
    nudged: dict[float, float] = field(default_factory=dict)
    """The same for small changes that no round step explains, as from a tag with an odd scale."""
    may_be_off: bool = False
    """Whether the PLC has held 0, which many blocks allow beside their range."""
    may_be_clamp: bool = False
    """Whether the readings would fit a clamp as well as the step."""

    @classmethod
    def of(cls, held: HeldValues) -> "SettingLimit":
        """From a report. It serves for `nearest`, and has no readings to tell of."""
        low, high = (None if at is None else _End(at, at, (at, at), True) for at in (held.low, held.high))
        return cls(held.step or 0.0, low, high, may_be_off=held.zero)

    @property
    def held(self) -> HeldValues:
        low, high = (end.held if end else None for end in (self.low, self.high))
        return HeldValues(low, high, self.step or None, self.may_be_off)

    def nearest(self, value: float, may_switch_off: bool) -> float:
        """The nearest value that the PLC is expected to hold."""
        if value == 0 and self.may_be_off:
            return value
        if self.step:
            count = round(value / self.step) or (
                0 if may_switch_off or not value else math.copysign(1, value)
            )
            value = _typed(count * self.step)
            # A PLC that truncates makes 0.6 of 0.7, which as a float32 is a little less.
            value = self.rounded.get(value) or value
        value = next(
            (got for wanted, got in self.nudged.items() if abs(value - got) <= abs(wanted - got)), value
        )
        return min(
            max(value, self.low.bound if self.low else value), self.high.bound if self.high else math.inf
        )

    def is_sought_at(self, value: float) -> bool:
        """Whether writing this value is a step in the search for an end."""
        return any(end and end.bound != end.held and same(value, end.bound) for end in (self.low, self.high))

    def clauses(self, name: str) -> list[str]:
        """What the PLC does to this setting, each with a reading that shows it."""
        found = []
        for pair in list(self.rounded.items())[:1]:
            doubt = ", or clamps it there" * self.may_be_clamp
            doubt += " or more" * (not any(self.rounded.values()))
            found.append(f"rounds or truncates {name} to steps of {self.step:g}{doubt} ({_became(pair)})")
        found += [f"rounds or clamps {name} ({_became(pair)})" for pair in list(self.nudged.items())[:1]]
        for end, side, far in ((self.low, "at least", "lowest"), (self.high, "at most", "highest")):
            if end and end.is_clamp:
                found.append(f"clamps {name} to {side} {end.held:g} ({_became(end.example)})")
            elif end:
                found.append(
                    f"limits {name}: the {far} that it has held is {end.held:g} ({_became(end.example)})"
                )
        return found


SettingLimits = Mapping[str, SettingLimit]
"""By name, for the settings that have not always read back as written."""


def learn_limits(
    trials: Iterable[Trial], read_backs: Sequence[ReadBack], present: Tuning | None
) -> SettingLimits:
    """From the trials, and the writes that no experiment followed. The PLC held `present` before each."""
    run = [trial for trial in trials if trial.has_run and trial.origin != "imported"]
    written = [ReadBack(trial.requested, trial.tuning) for trial in run if trial.requested]
    for ignored, group in groupby(read_backs, lambda each: was_ignored(each, present)):
        alike = list(group)
        written += alike[len(alike) - len(alike) % MOST_IGNORED :] if ignored else alike
    pairs: dict[str, list[_Pair]] = {}
    for each in written:
        for name in each.requested.keys() & each.taken.keys():
            pairs.setdefault(name, []).append((_typed(each.requested[name]), _typed(each.taken[name])))
    return {
        name: _simplest_account(pairs[name], _typed((present or {}).get(name, 0.0)))
        for name in sorted(pairs)
        if not all(same(*pair) for pair in pairs[name])
    }


def limits_in_words(limits: SettingLimits) -> str:
    """A sentence, or nothing."""
    clauses = [clause for name, limit in limits.items() for clause in limit.clauses(name)]
    return f"The PLC does not hold every value that is written. It {'; it '.join(clauses)}." * bool(clauses)


def was_ignored(read_back: ReadBack, present: Tuning | None) -> bool:
    """Whether the write left every setting as it was."""
    return (
        present is not None and not altered(ReadBack(present, read_back.taken)) and bool(altered(read_back))
    )


def altered(read_back: ReadBack, share: float = 0.0) -> list[str]:
    """The names of the settings that the PLC has changed, by more than this share."""
    requested, taken = read_back.requested, read_back.taken
    return [name for name, value in requested.items() if not same(value, taken.get(name, value), share)]


def same(first: float, second: float, share: float = 0.0) -> bool:
    """Equal, but for the rounding of a float32, or for this share."""
    return math.isclose(first, second, rel_tol=max(share, 1e-6), abs_tol=1e-12)


def _simplest_account(pairs: list[_Pair], before: float) -> SettingLimit:
    accounts = {step: _account(pairs, before, step) for step in (0.0, *_USUAL_STEPS, *_OTHER_STEPS)}
    best = min(
        (step for step in accounts if not step or accounts[step][2].rounded), key=lambda s: accounts[s][:2]
    )
    limit, misfits = accounts[best][2], accounts[0.0][0]
    # Without the step, all that was read back must be one value that a clamp could give.
    results = set(limit.rounded.values())
    return replace(limit, may_be_clamp=not misfits and len(results) == 1 and results != {0})


def _account(pairs: list[_Pair], before: float, step: float) -> tuple[int, int, SettingLimit]:
    """With this step: how many readings stay unexplained, the cost of what is assumed, and the limit."""
    changed = [pair for pair in pairs if not same(*pair)]
    rounded = {wanted: got for wanted, got in changed if _is_rounding(wanted, got, step)}
    shown = {before, *(got for _, got in pairs)}
    others = [pair for pair in changed if pair[0] not in rounded]
    large = [pair for pair in others if not same(*pair, ROUNDING)]
    ends, misfits = [], 0
    for sign in (-1, 1):
        end, contradicted = _end(large, before, shown, step, sign)
        ends.append(end)
        misfits += contradicted
    clamped = {end.held for end in ends if end and end.is_clamp}
    misfits += sum(not _is_on_grid(value, step) for value in shown - clamped) if step else 0
    nudged = {wanted: got for wanted, got in others if same(wanted, got, ROUNDING) and got not in clamped}
    cost = _END_COST * (sum(end is not None for end in ends) + len(nudged))
    cost += 0 if not step else _USUAL_STEP_COST if step in _USUAL_STEPS else _OTHER_STEP_COST
    return misfits, cost, SettingLimit(step, ends[0], ends[1], rounded, nudged, 0 in shown)


def _end(
    changed: list[_Pair], before: float, shown: set[float], step: float, sign: int
) -> tuple[_End | None, int]:
    """The upper end for a sign of 1, else the lower; and how many readings a further value contradicts."""
    furthest = max(shown - {0.0} or {0.0}, key=lambda value: sign * value)
    clamps, refusals = [], []
    for wanted, got in changed:
        # A clamp stops a value on its way from the old one. An old value of 0 may lie outside the range.
        if got not in (0, before) and (not before or min(wanted, before) < got < max(wanted, before)):
            clamps += [(wanted, got)] * (sign * wanted > sign * got)
        else:
            refusals += [(wanted, got)] * (sign * wanted > sign * before)
    standing = [pair for pair in clamps if pair[1] == furthest]
    beyond = [pair for pair in refusals if sign * pair[0] > sign * furthest]
    contradicted = len(clamps) - len(standing) + len(refusals) - len(beyond)
    if standing:
        return _End(furthest, furthest, standing[0], True), contradicted
    if not beyond:
        return None, contradicted
    nearest = min(beyond, key=lambda pair: sign * pair[0])
    bound = _between(furthest, nearest[0], step) if len(beyond) < _MOST_REFUSALS else furthest
    return _End(bound, furthest, nearest, False), contradicted


def _between(held: float, refused: float, step: float) -> float:
    """The value to try next, or `held` if the gap is small. It is a round one, as most limits are."""
    if same(held, refused, _CLOSE_ENOUGH):
        return held
    middle = math.copysign(math.sqrt(held * refused), held) if held * refused > 0 else (held + refused) / 2
    for digits in (1, 2, 3):
        value = float(f"{middle:.{digits}g}")
        value = _typed(round(value / step) * step) if step else value
        if value and abs(value - middle) < min(abs(held - middle), abs(refused - middle)) / 2:
            return value
    return held if not step or not value or not min(held, refused) < value < max(held, refused) else value


def _is_rounding(wanted: float, got: float, step: float) -> bool:
    """A whole step is lost only where binary numbers cannot hold the step."""
    whole = step > 0 and same(abs(wanted - got), step, 1e-4)
    near = step < 1 and 0 < abs(got) < abs(wanted) if whole else abs(wanted - got) < step
    return near and _is_on_grid(got, step)


def _is_on_grid(value: float, step: float) -> bool:
    return same(value, round(value / step) * step)


def _typed(value: float) -> float:
    """Without the last digits that a float32 adds."""
    return float(f"{value:.{_DIGITS}g}")


def _became(pair: _Pair) -> str:
    return f"{pair[0]:g} read back as {pair[1]:g}"
