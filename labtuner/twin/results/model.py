"""A Bayesian model of one result, as a function of a whole run. It is a set of equally likely members."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from labtuner.records import Array, Trace, Trial
from labtuner.scoring.sampled import without_gaps
from labtuner.strategy import Evidence
from labtuner.study import Study
from labtuner.twin.conditions import AGE, CONTEXT, ELSEWHERE, conditions_of
from labtuner.twin.results.posterior import MEMBERS, Data, Members, draw_members
from labtuner.twin.results.rate_laws import SHAPES, Variables

# These bound the time for a fit, and the memory for the shapes of many runs.
_MOST_BATCHES, _RUNS_AT_ONCE = 40, 32
# The smooth rest reads each variable's mean over so many parts of a run, through so many random waves.
_PARTS, _WAVES = 5, 48
# Its length scale: the root mean square distance of two runs, as a share of the ranges.
_LENGTH = 0.2
# Beside the size of the results: that of a constant, of the smooth rest, and of another plant's own rest.
_CONSTANT_SIZE, _REST_SIZE, _ELSEWHERE_SIZE = 0.1, 0.1, 0.1
# The usual effect on the logarithm of a rate: of a context's range or another plant, and of a unit of age.
_USUAL_EFFECT, _USUAL_EFFECT_OF_AGE = 0.1, 0.04
# Results that are all near the bottom of their range say little of how large they can be.
_LEAST_SIZE = 0.05
_DIFFERENCE = 1e-4


class _SmoothRest:
    """Features of what the laws leave: a Gaussian process, in random Fourier features (Rahimi and Recht)."""

    def __init__(self, variables: Variables, contexts: int, random: np.random.Generator) -> None:
        parts = np.arange(variables.stretches) * _PARTS // variables.stretches == np.arange(_PARTS)[:, None]
        means = np.pad(parts / np.maximum(parts.sum(axis=1, keepdims=True), 1), [(0, 0), (0, 1)])
        count = len(variables.counts)
        # A variable is expected to act in one part much as in the others.
        level, course = (random.standard_normal((_WAVES, count, each)) for each in (1, _PARTS))
        by_part = (level + course) / (_PARTS * _LENGTH * np.sqrt(count))
        self._by_variable = (by_part @ means).reshape(_WAVES, -1)
        self._by_context = random.standard_normal((_WAVES, contexts))

    def blocks(self, variables: Array, conditions: Array) -> list[tuple[float, Array]]:
        """As in `Data`, for variables [runs, variables, moments]."""
        phases = self._phases(variables, conditions)
        waves = np.hstack([np.cos(phases), np.sin(phases)]) / np.sqrt(_WAVES)
        return [
            (_CONSTANT_SIZE, np.ones((len(waves), 1))),
            (_REST_SIZE, waves),
            (_ELSEWHERE_SIZE, waves * conditions[:, ELSEWHERE, None]),
        ]

    def slopes(self, variables: Array, weights: Array) -> Array:
        """[variables, moments], of one run where the conditions are 0."""
        (phases,) = self._phases(variables[None], np.zeros((1, self._by_context.shape[1] + 2)))
        of_cosines, of_sines = weights[1 : 1 + 2 * _WAVES].reshape(2, -1) / np.sqrt(_WAVES)
        by_phase = of_sines * np.cos(phases) - of_cosines * np.sin(phases)
        return np.asarray(by_phase @ self._by_variable).reshape(variables.shape)

    def _phases(self, variables: Array, conditions: Array) -> Array:
        flat = variables.reshape(len(variables), self._by_variable.shape[1])
        return np.asarray(flat @ self._by_variable.T + conditions[:, CONTEXT] @ self._by_context.T)


@dataclass(frozen=True)
class ResultModel:
    """Its values are in the result's own unit, and within its range."""

    variables: Variables
    rest: _SmoothRest
    members: Members
    room: Array
    """[members]: the share of the range by which each can rise above `highest`."""
    low: float
    span: float
    highest: float
    """The highest result so far, as a share of the range."""
    batches: int
    """How many results it was learnt from."""

    def of_members(self, rows: Any) -> "ResultModel":
        return replace(self, members=self.members[rows], room=self.room[rows])

    @property
    def scatter(self) -> float:
        """The standard deviation of what neither the trace nor the stated noise explains."""
        return float(self.span * np.median(self.members.scatter))

    def values(self, time_s: Array, columns: Mapping[str, Array], conditions: Array | None = None) -> Array:
        """[..., members], for columns [..., samples] and conditions that broadcast to [..., conditions]."""
        variables = self.variables.of(time_s, columns)
        batch, width = variables.shape[:-2], self.members.effects.shape[1]
        variables = variables.reshape(-1, *variables.shape[-2:])
        given = np.broadcast_to(0.0 if conditions is None else conditions, (*batch, width)).reshape(-1, width)
        shares = [
            self._shares(variables[at : at + _RUNS_AT_ONCE], given[at : at + _RUNS_AT_ONCE])
            for at in range(0, len(variables), _RUNS_AT_ONCE)
        ]
        return self._in_range(np.concatenate(shares)).reshape(*batch, -1)

    def slopes(self, time_s: Array, columns: Mapping[str, Array], weights: Array) -> dict[str, Array]:
        """By each signal [samples] of one run: the slope of the members' values times `weights` [members]."""
        members, variables = self.members, self.variables.of(time_s, columns)
        shares = self._shares(variables[None], np.zeros((1, members.effects.shape[1])))[0]
        weights = weights * (self._in_range(shares + _DIFFERENCE) - self._in_range(shares)) / _DIFFERENCE
        logs = self.variables.log_shapes(np.array([variables + _DIFFERENCE, variables - _DIFFERENCE]))
        by_shape = (logs[:, :, 0] - logs[:, :, 1]) / (2 * _DIFFERENCE)
        of_laws = by_shape[np.arange(len(variables)), members.shapes]
        slopes = np.einsum("m,mlp,mlvp->vp", weights, self._terms(variables[None])[:, :, 0], of_laws)
        return self.variables.by_signal(
            time_s, slopes + self.rest.slopes(variables, weights @ members.weights)
        )

    def _in_range(self, shares: Array) -> Array:
        """A law knows no ceiling. Beyond the results so far, each member levels off towards its own."""
        beyond = np.maximum(shares - self.highest, 0)
        levelled = beyond * self.room / (np.hypot(beyond, self.room) + 1e-300)
        return np.asarray(self.low + self.span * (np.clip(shares, 0, self.highest) + levelled))

    @cached_property
    def _factors(self) -> csr_array:
        """[members × laws, variables × shapes]: 1 where a law has that shape of that variable."""
        shapes = self.members.shapes.reshape(-1, self.members.shapes.shape[-1])
        laws, variables = np.nonzero(shapes)
        places = (laws, variables * SHAPES + shapes[laws, variables])
        return csr_array((np.ones(len(laws)), places), (len(shapes), shapes.shape[1] * SHAPES))

    def _terms(self, variables: Array) -> Array:
        """[members, laws, runs, moments]: what each moment adds to each law."""
        weights = self.members.coefficients[..., None] * self.variables.measures(self.members.at_end)
        logs = self._factors @ self.variables.log_shapes(variables).reshape(self._factors.shape[1], -1)
        rates = np.exp(logs, out=logs).reshape(*weights.shape[:2], len(variables), -1)
        return np.multiply(rates, weights[:, :, None], out=rates)

    @np.errstate(invalid="ignore")
    def _shares(self, variables: Array, conditions: Array) -> Array:
        """[runs, members]"""
        factors = np.exp(np.clip(_by_usual_effect(conditions) @ self.members.effects.T, -5, 5))
        rest = np.hstack([each for _, each in self.rest.blocks(variables, conditions)])
        laws = self._terms(variables).sum(axis=(1, 3)).T
        return np.asarray(factors * laws + rest @ self.members.weights.T)


def learn_result(evidence: Evidence, name: str, signals: Sequence[str]) -> ResultModel:
    """From each whole run that has this result. It reads the `signals` that the latest whole run holds."""
    study, stated = evidence.study, evidence.study.results[name]
    whole = [(trial, trace) for trial in evidence.all_run if (trace := whole_trace(study, trial))]
    names = [each for each in signals if not whole or each in whole[-1][1].columns]
    whole = [(trial, trace) for trial, trace in whole if trace.columns.keys() >= {*names}]
    told = [each for each in whole if name in each[0].results][-_MOST_BATCHES:]
    random, variables = np.random.default_rng([study.search.seed, len(told)]), Variables(study, names)
    runs = [variables.of(trace.time_s, trace.columns) for _, trace in told or whole[-1:]]
    values = np.array(runs or [np.full(variables.counts.shape, 0.5)])
    low, span = stated.range[0], float(np.ptp(stated.range))
    if told:
        shares = (np.array([trial.results[name] for trial, _ in told]) - low) / span
        noise, conditions = (stated.noise or 0.0) / span, conditions_of(evidence, [each for each, _ in told])
    else:
        # All that is known is that the latest run lies somewhere in the range.
        shares, noise, conditions = np.array([0.5]), np.sqrt(1 / 12), np.zeros((1, len(study.context) + 2))
    rest = _SmoothRest(variables, len(study.context), random)
    size = max(float(np.sqrt(np.mean(shares**2))), _LEAST_SIZE)
    data = Data(values, shares, noise, size, rest.blocks(values, conditions), _by_usual_effect(conditions))
    members, highest = draw_members(variables, data, random), float(np.clip(shares.max(), 0, 1))
    # A ceiling is the likelier the higher it is, since a range is chosen to hold the best that may come.
    room = (1 - highest) * np.sqrt(random.random(MEMBERS))
    return ResultModel(variables, rest, members, room, low, span, highest, len(told))


def whole_trace(study: Study, trial: Trial) -> Trace | None:
    """Its last, with gaps bridged and without empty columns. None if there is none, or it was cut short."""
    if not trial.traces or len(trace := trial.traces[-1]) < 2:
        return None
    if np.ptp(trace.time_s) < study.experiment.duration_s - study.experiment.sample_time_s / 2:
        return None
    known = {name: values for name, values in trace.columns.items() if np.isfinite(values).any()}
    return Trace(trace.time_s, {name: without_gaps(trace.time_s, values) for name, values in known.items()})


def _by_usual_effect(conditions: Array) -> Array:
    usual = np.full(conditions.shape[1], _USUAL_EFFECT)
    usual[AGE] = _USUAL_EFFECT_OF_AGE
    return np.asarray(conditions * usual)
