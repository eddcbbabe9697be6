"""Checks the block that a study declares against the logged OP, and says what it behaves like instead."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, get_args

import numpy as np

from labtuner.loops.blocks.blocks import Block, PidGains
from labtuner.loops.blocks.explanation import Explanation, explain, keys_shown
from labtuner.loops.blocks.output_changes import MOST_UNEXPLAINED
from labtuner.loops.blocks.output_fit import CLEARLY_WORSE, CLOSE, TIMES_NOISE, GainFit
from labtuner.records import Trace, Tuning
from labtuner.study.loop_section import FILTER, DerivativeUnit, Form, GainUnit, IntegralUnit

# The numbers below are judgements, checked by benchmarks/loop_diagnosis.py.
# How far kp, ki and kd may be off without an alarm. Vendors' discrete derivatives differ the most.
_TOLERANCES = (0.1, 0.1, 0.3)
_CLOSE_TOLERANCES = (0.03, 0.03, 0.1)
# A setting counts as confirmed if the data contradict it being this many times larger or smaller. The
# smallest mistake of units, seconds for minutes, is a factor of 60.
_CONFIRMED_WITHIN = 5.0
# Tried on a block that no other form or unit explains.
_FACTORS = np.geomspace(1e-3, 1e3, 301).tolist()
# Where several changes explain OP, so many are named beside the best.
_OTHERS_NAMED = 2

_NO_PID = (
    "OP does not follow the declared block, nor any other PID that labtuner knows. Look for something else "
    "that moves OP, such as a feedforward, an override or a gain schedule, and check that the tags are this "
    "loop's. If the block alters its set-point, give the one that it uses a tag named SP_working."
)
_TIME_WORDS = {"s": "seconds", "min": "minutes", "ms": "milliseconds"}
_GAIN_WORDS = {
    "op_per_pv": "OP for each unit of PV",
    "percent_per_pv": "percent of OP's range for each unit of PV",
    "percent_per_percent": "a gain on percent of span",
    "band": "a proportional band in PV's unit",
    "band_percent": "a proportional band in percent of span",
}


@dataclass(frozen=True)
class BlockCheck:
    problem: str = ""
    """Sentences for the user if the block is not the declared one. No new tuning should then be written."""
    confirmed: tuple[str, ...] = ()
    """The names of the settings whose size OP bears out. A term that was always off is not among them."""
    action: int = 0
    """1 if OP rises while PV is below SP, -1 if it falls, and 0 if the data do not show."""
    keys: dict[str, float] = field(default_factory=dict)
    """Of a block that OP bears out: the keys of [loop] for its filters and least Td, as OP shows them."""


class _Run:
    def __init__(self, tuning: Tuning, trace: Trace, found: Explanation) -> None:
        self.tuning, self.trace, self.found = tuning, trace, found
        self.fit = GainFit(found.changes, found.path)
        self.best_gains, self.least_misfit = self.fit.best()
        self.allowed = CLEARLY_WORSE * self.least_misfit + CLOSE * self.fit.movement

    def misfit(self, gains: PidGains, tolerances: tuple[float, float, float]) -> tuple[float, int]:
        """As `GainFit.misfit`. Stability does not rest on the set-point's weight, so any will do."""
        if self.found.td_was_raised:
            gains = replace(gains, kd=max(gains.kd, gains.kp * self.found.gains.td_s))
        return self.fit.misfit(replace(gains, setpoint_weight=self.found.gains.setpoint_weight), tolerances)

    def allows(self, gains: PidGains) -> bool:
        """Whether these gains are clearly worse than the best by no more than a close fit leaves."""
        allowed = self.allowed + TIMES_NOISE * self.fit.noise_misfit(gains)
        return self.misfit(gains, _TOLERANCES)[0] <= allowed

    def fits_closely(self, gains: PidGains) -> bool:
        """Whether they leave no more than noise and a small share of OP's movement, as advice must."""
        close = CLOSE * self.fit.movement
        # Gains that are far too high would excuse any misfit by their own noise.
        noise = min(self.fit.noise_misfit(gains), close)
        return self.misfit(gains, _TOLERANCES)[0] <= close + TIMES_NOISE * noise


def check_block(block: Block, runs: Sequence[tuple[Tuning, Trace]]) -> BlockCheck:
    """`runs` are traces of SP, PV and OP in automatic, each with the tuning that the PLC held throughout."""
    for tuning, _ in runs:
        if problem := _sign_problem(block, tuning):
            return BlockCheck(problem)
    explained = explain(block, [(block.gains(tuning), trace) for tuning, trace in runs])
    telling = [_Run(*run, found) for run, found in zip(runs, explained, strict=True) if found]
    telling = [run for run in telling if run.least_misfit < MOST_UNEXPLAINED * run.fit.movement]
    if not telling:
        return BlockCheck()
    for run in telling:
        if not run.allows(block.gains(run.tuning)):
            return BlockCheck(_other_block(block, run, telling) or _other_numbers(block, run, telling))
    if block.has_filter and (problem := _filter_problem(block, telling)):
        return BlockCheck(problem)
    clearest = min(telling, key=lambda run: run.least_misfit / run.fit.movement)
    action = clearest.misfit(block.gains(clearest.tuning), _TOLERANCES)[1]
    terms = zip(block.law_names, ("kp", "ki", "kd"), strict=False)
    confirmed = [name for name, term in terms if any(_bears_out(block, run, term) for run in telling)]
    return BlockCheck("", tuple(confirmed), action, keys_shown(block, explained))


def _sign_problem(block: Block, tuning: Tuning) -> str:
    name, negative = block.names[0], block.section.negative_gain
    if negative is None or tuning[name] == 0 or (tuning[name] < 0) == negative:
        return ""
    return (
        f"The PLC holds {name} = {tuning[name]:g}, but the study's block takes a "
        f"{'negative' if negative else 'positive'} gain, so a new tuning would reverse the loop's action. "
        f"If the PLC is right, state negative_gain = {str(not negative).lower()} in [loop]."
    )


def _filter_problem(block: Block, runs: Sequence[_Run]) -> str:
    """Where OP shows a filter on PV that is far shorter or longer than Tf says."""

    def undeclared_s(run: _Run) -> float:
        path, section = run.found.path, block.section
        return path.pv_filter_s + path.op_filter_s - section.pv_filter_s - section.op_filter_s

    besides_s = max((undeclared_s(run) for run in runs if not run.tuning[FILTER]), default=0.0)
    for run in (run for run in runs if run.tuning[FILTER] and run.found.is_close):
        held_s, seen_s, hidden_s = run.tuning[FILTER], undeclared_s(run) - besides_s, run.found.hidden_lag_s
        holds = f"The PLC holds {FILTER} = {held_s:g}, but OP behaves as if"
        if seen_s + hidden_s < held_s / _CONFIRMED_WITHIN:
            return (
                f"{holds} PV were hardly filtered. Check that {FILTER} is in seconds and switched on, and "
                "that the tag PV has the value before that filter. If it is the derivative's filter, remove "
                "the tag and state filter_s in [loop]."
            )
        if seen_s - hidden_s > held_s * _CONFIRMED_WITHIN:
            return (
                f"{holds} the filter on PV took about {seen_s:.2g} s. Give the tag a scale that makes it "
                "seconds, or state any further filter as pv_filter_s in [loop]."
            )
    return ""


def _bears_out(block: Block, run: _Run, term: str) -> bool:
    gains = block.gains(run.tuning)
    factors = (_CONFIRMED_WITHIN, 1 / _CONFIRMED_WITHIN)
    return not any(run.allows(replace(gains, **{term: getattr(gains, term) * each})) for each in factors)


def _other_block(block: Block, contradicting: _Run, runs: Sequence[_Run]) -> str:
    """The smallest change to the declaration that explains every run, in words; or nothing."""
    explaining: list[tuple[float, dict[str, str]]] = []
    for changes in sorted(_changes(block), key=len):
        if explaining and len(changes) > len(explaining[0][1]):
            break
        other = block.changed(changes)
        closely = contradicting.fits_closely(other.gains(contradicting.tuning))
        if closely and all(run.allows(other.gains(run.tuning)) for run in runs):
            misfits = (run.misfit(other.gains(run.tuning), _CLOSE_TOLERANCES)[0] for run in runs)
            explaining.append((sum(misfits), changes))
    ranked = [changes for _, changes in sorted(explaining, key=lambda each: each[0])]
    if not (ranked := ranked or _on_its_own_path(block, contradicting, runs)):
        return ""
    keys, *others = (" and ".join(f'{key} = "{value}"' for key, value in each.items()) for each in ranked)
    changes = ranked[0]
    clauses = " and ".join(_clause(block, key, value) for key, value in changes.items())
    also = f" At this tuning, {' or '.join(others[:_OTHERS_NAMED])} would explain OP too." * bool(others)
    if block.has_derivative and "integral_unit" in changes and "derivative_unit" not in changes:
        also += f" Look up the unit of {block.names[2]} too."
    return f"This block behaves as if {clauses}. If its manual agrees, state {keys} in [loop].{also}"


def _on_its_own_path(block: Block, contradicting: _Run, runs: Sequence[_Run]) -> list[dict[str, str]]:
    """The nearest change of one key, if that explains every run once its additions are sought afresh.

    Free gains and a filter can offset each other, so the filter that was found with them may not be there.
    """
    changes = min(
        (each for each in _changes(block) if len(each) == 1),
        key=lambda each: contradicting.misfit(block.changed(each).gains(contradicting.tuning), _TOLERANCES),
    )
    other = block.changed(changes)
    explained = explain(other, [(other.gains(run.tuning), run.trace) for run in runs])
    for run, found in zip(runs, explained, strict=True):
        afresh, gains = found and _Run(run.tuning, run.trace, found), other.gains(run.tuning)
        if not (afresh and afresh.allows(gains) and afresh.fits_closely(gains)):
            return []
        if afresh.misfit(gains, _CLOSE_TOLERANCES)[0] / afresh.fit.movement > run.allowed / run.fit.movement:
            return []
    return [changes]


def _changes(block: Block) -> Iterator[dict[str, str]]:
    section = block.section
    choices: dict[str, Sequence[Any]] = {
        "form": get_args(Form),
        "gain_unit": [
            unit for unit in get_args(GainUnit) if section.pv_range or not unit.endswith("_percent")
        ],
        "integral_unit": get_args(IntegralUnit),
        "derivative_unit": get_args(DerivativeUnit) if block.has_derivative else [section.derivative_unit],
    }
    for values in product(*choices.values()):
        yield {
            key: value for key, value in zip(choices, values, strict=True) if value != getattr(section, key)
        }


def _clause(block: Block, key: str, value: str) -> str:
    if key == "form":
        return f"it had the {value} form"
    if key == "gain_unit":
        return f"{block.names[0]} were {_GAIN_WORDS[value]}"
    name = block.names[1 if key == "integral_unit" else 2]
    if value in _TIME_WORDS:
        return f"{name} were in {_TIME_WORDS[value]}"
    return f"{name} were a rate for each {_TIME_WORDS[value.removeprefix('1/')][:-1]}"


def _other_numbers(block: Block, run: _Run, runs: Sequence[_Run]) -> str:
    """For a block that no known form explains: the numbers that the declared one would need in `run`."""
    if not run.found.is_close:
        return _NO_PID
    found, declared = run.best_gains, block.gains(run.tuning)
    factor = min(_FACTORS, key=lambda each: run.misfit(_scaled(declared, each), (0.0, 0.0, 0.0))[0])
    if all(each.allows(_scaled(block.gains(each.tuning), factor)) for each in runs):
        span = (block.op_range[1] - block.op_range[0]) * block.gains({**run.tuning, block.names[0]: 1.0}).kp
        is_plain = block.section.gain_unit == "op_per_pv"
        hint = (
            f" A gain on percent of a span of about {float(f'{span / factor:.2g}'):g} would do that."
            if is_plain
            else ""
        )
        return (
            f"This block behaves as if its gain were about {factor:.2g} times what {block.names[0]} "
            f"says.{hint} Check gain_unit, pv_range and op_range in [loop], and the scales of the tags "
            "PV and OP."
        )
    acting = block.tuning(PidGains(abs(found.kp), abs(found.ki), abs(found.kd), found.filter_s), run.tuning)
    held, seen = (
        ", ".join(f"{name} = {each[name]:.3g}" for name in block.law_names) for each in (run.tuning, acting)
    )
    unmapped = "" if block.has_derivative else " If the block has a derivative that is on, give it a tag."
    return (
        f"The PLC holds {held}, but OP behaves as the declared block would with about {seen}. "
        f"No other form or unit explains that. Check the addresses and scales of the tags.{unmapped}"
    )


def _scaled(gains: PidGains, factor: float) -> PidGains:
    return replace(gains, kp=factor * gains.kp, ki=factor * gains.ki, kd=factor * gains.kd)
