"""The user's equations with all that is uncertain about them, in units that keep every number near 1.

A state is divided by its size, and an output by its signal's range. The drivers are each constant's distance
from its stated value, in standard deviations of its prior, and then an extra rate of change for each state.
The coefficients, which are fitted, are the weights of the added term, the constants and the usual start. The
added term is an extra rate that depends on the states, the inputs and the time, for what the equations omit.
The constants and the start may depend on a run's conditions; `at` gives the coefficients for one run.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi
import numpy as np
from casadi import SX
from numpy.typing import NDArray

from labtuner.controllers.mpc.collocation import continued_below_zero
from labtuner.controllers.mpc.machine_code import for_each_column
from labtuner.controllers.survey import survey
from labtuner.records import Array, Tuning
from labtuner.twin.conditions import AGE, ELSEWHERE
from labtuner.twin.equations.integration import Integrator
from labtuner.twin.equations.priors import Prior, prior_of
from labtuner.twin.equations.tied_results import TiedResults
from labtuner.twin.estimation.dependence import Dependence
from labtuner.twin.estimation.estimate import LEAST_ERROR, Assumed, Logged
from labtuner.twin.estimation.filtering import FIRM
from labtuner.twin.estimation.learning import LATEST
from labtuner.twin.runs import SignalLayout

# Four standard deviations are assumed. The fit revises each use of them, so they need only be of the right
# order. Each says how far something moves a state or a sensor, as a share of its size:
# a constant that is not tuned, which is also within this share of its value;
_DOUBT = 0.1
# the usual start, and the added term;
_OFFSET = 0.02
# all that differs between experiments: sensors' noise, starts, disturbances and constants that wander;
_NOISE = 0.002
# and the lab's analyses, of which there are too few to correct a guess that is too small.
_LAB_NOISE = 0.01
# The added term's part in time is a line through this many points.
_KNOTS = 6


class Model:
    term_sd = _OFFSET

    def __init__(self, layout: SignalLayout, tied: TiedResults, present: Tuning | None) -> None:
        study, equations = layout.study, tied.equations
        self.layout, self._equations, self.states = layout, equations, len(equations.states)
        self.state_names = list(equations.states)
        self._outputs = [name for name in layout.channels if study.signals[name].reference_for is None]
        self.spans = np.array([np.ptp(study.quantities[n].range) for n in (*self._outputs, *layout.results)])
        self._is_total = np.arange(self.states) >= self.states - tied.totals
        read = {name for each in tied.worked_out.values() for name in each.names} - {*study.signals}
        self.watched = sorted(read & {*equations.readable, *equations.constants})
        """What results are worked out from, besides the signals."""
        self._input_ranges = np.array(list(layout.inputs.values()))
        self._resting = layout.known({}).resting

        stated = [prior_of(study, present, name, value) for name, value in equations.constants.items()]
        self.starts = [
            prior_of(study, present, f"initial_{name}", value, signed=True)
            for name, value in equations.states.items()
        ]
        effects = self._scale([each.stated for each in stated])
        doubted = [
            each if each.sd else replace(each, sd=each.relative * _DOUBT / max(effect, 1))
            for each, effect in zip(stated, effects, strict=True)
        ]
        self.constants = [each for each in doubted if each.sd]
        self.effects = [each.sd * effect for each, effect in zip(doubted, effects, strict=True) if each.sd]
        """[constants]: about how far one standard deviation of each moves a state."""
        self._first = np.array([each.stated for each in self.starts]) / self.sizes
        # A small seed of cells is known to a share of itself, not of what it grows to.
        usual = _OFFSET * np.where(self._positive & (self._first > 0), np.minimum(self._first, 1), 1)
        self.start_sd = np.array([each.sd for each in self.starts]) / self.sizes
        self.start_sd = np.where(self.start_sd > 0, self.start_sd, usual)
        self.starts = [
            replace(each, sd=sd) for each, sd in zip(self.starts, self.start_sd * self.sizes, strict=True)
        ]
        self.measured_states = {
            output: list(equations.states).index(name)
            for output, name in enumerate(self._outputs)
            if name in equations.states
        }
        """For each output that is a state, which one. Its size is the signal's range."""
        self.priors = [*self.constants, *self.starts]
        self._group_coefficients()
        self._add_effects()
        self._assume_noise(usual)
        self._compile(doubted)

    def at(self, coefficients: Array, conditions: Array) -> Array:
        """The coefficients [..., own] of a run under these `conditions`, as the methods below take them."""
        own = self.dependence.at(coefficients, conditions)
        for at, prior in enumerate(self.priors):
            if prior.context is not None:
                self.deviations(own)[..., at] = conditions[..., prior.context]
        return own

    def open_to(self, runs: Logged) -> NDArray[np.bool_]:
        """[groups]: those that a fit to these runs may use. An effect needs runs that differ in its cause."""
        conditions = runs.conditions[runs.typical]
        imported = conditions[:, ELSEWHERE] > 0
        varied = np.ptp(conditions, axis=0) > 0
        # With fewer trials, a trend cannot be told from one odd day.
        varied[AGE], varied[ELSEWHERE] = len(np.unique(conditions[~imported, AGE])) >= LATEST, imported.any()
        return np.asarray(self.possible & ((self.causes < 0) | varied[self.causes]))

    def start(self, coefficients: Array) -> Array:
        """The usual first state [..., states]."""
        return np.asarray(self._first + self.start_sd * coefficients[..., -self.states :])

    def deviations(self, coefficients: Array) -> Array:
        """A view [..., priors]: each constant's and start's distance from its stated value."""
        return coefficients[..., -len(self.priors) :]

    def drivers(self, coefficients: Array) -> Array:
        """The drivers [..., drivers] while they do not wander."""
        rates = np.zeros((*coefficients.shape[:-1], self.states))
        return np.concatenate([self.deviations(coefficients)[..., : len(self.constants)], rates], axis=-1)

    def weights(self, coefficients: Array) -> Array:
        """The added term's weights [..., states, features]."""
        weights = coefficients[..., : -len(self.priors)]
        return self.term_sd * weights.reshape(*coefficients.shape[:-1], self.states, -1)

    def features(self, states: Array, inputs: Array, progress: float, timed: Any = True) -> Array:
        """[copies, features], all within ±1: of the states, of the inputs, and of the time where `timed`.

        `progress` is the share of the experiment that has passed.
        """
        low, high = self._input_ranges.T
        knots = np.maximum(1 - np.abs(progress * (_KNOTS - 1) - np.arange(_KNOTS)), 0)
        times = np.broadcast_to(timed, len(states))[:, None] * knots
        return np.hstack([np.tanh(states - self._centre), (2 * inputs - low - high) / (high - low), times])

    def shifted(self, states: Array, change: Array) -> Array:
        """States [copies, states] plus a change, which never takes an amount to zero or below."""
        least = np.where(self._positive & (states >= 0), 0.1 * states, -np.inf)
        return np.asarray(np.maximum(states + change, least))

    def read(self, values: Array) -> Array:
        """The outputs [outputs, ...] for the states and then the drivers, [states + drivers, ...]."""
        return self._read(values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def watch(self, values: Array) -> Array:
        """[watched, copies], from the states and then the drivers."""
        return self._watch(values)

    def advance(
        self, values: Array, inputs: Array, sample: int, sample_time_s: float, step_s: Array
    ) -> Array:
        """The states a sample later, from the states and drivers [states + drivers, copies, variants].

        `inputs` [copies, samples, inputs] must be known up to `sample`. See `Integrator.advance`.
        """
        acting = np.broadcast_to(inputs[:, sample].T[..., None], (inputs.shape[2], *values.shape[1:]))
        if self._delays_s is not None:
            delays_s = self._delays_s(values.reshape(len(values), -1)).reshape(acting.shape)
            acting = self._delayed(inputs, sample - np.nan_to_num(delays_s).clip(0, 1e15) / sample_time_s)
        given = np.concatenate([values[self.states :], acting])
        return self._integrator.advance(values[: self.states], given, sample_time_s, step_s)

    def _delayed(self, inputs: Array, sent: Array) -> Array:
        """Each input's mean over the sample time that begins at `sent`, [inputs, copies, variants]."""
        which, copies, _ = np.indices(sent.shape, sparse=True)
        resting = np.where(np.isnan(self._resting), inputs[:, 0], self._resting).T[..., None]
        before, after = (
            np.where(at < 0, resting, inputs[copies, np.maximum(at, 0).astype(int), which])
            for at in (np.floor(sent), np.ceil(sent))
        )
        return np.asarray(before + sent % 1 * (after - before))

    def _scale(self, constants: list[float]) -> Array:
        """Finds the states' sizes and speeds. Returns how far doubling each constant moves some state."""
        equations = self._equations
        self._surveyed = found = survey(self.layout.study, equations, [constants])
        signals, visited = self.layout.study.signals, found.readings[: self.states]
        self._positive = found.never_negative
        sizes = zip(equations.states, found.sizes, strict=True)
        self.sizes = np.array([np.ptp(signals[n].range) if n in signals else size for n, size in sizes])
        self._centre = np.median(visited, axis=1) / self.sizes
        x, u, p = (SX.sym("s", equations.derivatives.nnz_in(index)) for index in range(3))
        rates = equations.derivatives(x, u, p)
        slopes = casadi.vertcat(casadi.diag(casadi.jacobian(rates, x)), casadi.vec(casadi.jacobian(rates, p)))
        at_visited = casadi.Function("slopes", [x, u, p], [casadi.densify(slopes)])
        values = at_visited(visited, self._input_ranges.mean(axis=1), constants).full()
        typical = np.median(np.nan_to_num(np.abs(values)), axis=1)
        # A steady extra rate moves a slow state all through an experiment, and a fast one until it settles.
        self._speeds = np.maximum(typical[: self.states], 1 / self.layout.study.experiment.duration_s)
        effects = typical[self.states :].reshape(-1, self.states) / (self.sizes * self._speeds)
        return np.asarray(np.abs(constants) * effects.max(axis=1))

    def _group_coefficients(self) -> None:
        """A group shares one variance. Each state's term has two groups; other coefficients stand alone."""
        single, by_signals = len(self.constants) + self.states, self.states + len(self.layout.inputs)
        in_time = np.arange(by_signals + _KNOTS) >= by_signals
        terms = single + 2 * np.arange(self.states)[:, None] + in_time
        self.groups = np.r_[terms.ravel(), np.arange(single)]
        """[coefficients]: the group of each."""
        tuned = np.array([each.parameter is not None for each in self.priors], bool)
        self.firmness = np.r_[np.where(tuned, FIRM, 1.0), np.ones(2 * self.states)]
        """[groups]: how firmly the assumed variance is held."""
        # A study that tunes some constants trusts the others. One that tunes none doubts them all.
        doubted = tuned[: len(self.constants)]
        self.optional = np.r_[~doubted & doubted.any(), np.zeros(self.states, bool), [True] * 2 * self.states]
        """[groups]: those that are left out unless the traces call for them."""
        fitted = np.array([each.context is None for each in self.priors])
        fitted[-self.states :] &= ~self._is_total
        self.possible = np.r_[fitted, np.repeat(~self._is_total, 2)]
        """[groups]: false for what is known exactly."""
        self.terms = single + np.arange(2 * self.states).reshape(-1, 2)
        """[states, 2]: the groups of the added term."""

    def _add_effects(self) -> None:
        """Each effect of a context or of age is an optional group.

        Another plant differs in three groups, whose sizes say how alike the two are: in the tuned constants,
        in the others, and in the starts.
        """
        count, columns, first = len(self.priors), len(self.layout.study.context) + 2, len(self.optional)
        fitted, setting = self.possible[:count], [each.context for each in self.priors]
        # A tuned constant's bounds allow for how it varies, as well as for how little is known of it.
        scales = fitted * np.array([0.5 if each.parameter else 1.0 for each in self.priors])
        self.dependence = Dependence(np.arange(columns), len(self.groups) - count + np.arange(count), scales)
        singles = np.repeat(np.arange(columns - 1), count)
        kinds = [each.parameter is None for each in self.constants] + [2] * self.states
        elsewhere = np.unique(kinds, return_inverse=True)[1]
        shared = np.ones(1 + elsewhere.max(), bool)
        self.groups = np.r_[self.groups, first + np.arange(len(singles)), first + len(singles) + elsewhere]
        self.firmness = np.r_[self.firmness, np.ones(len(singles) + len(shared))]
        self.optional = np.r_[self.optional, np.ones(len(singles), bool), ~shared]
        free = np.tile(fitted, columns - 1) & [each not in setting for each in singles]
        self.possible = np.r_[self.possible, free, shared]
        self.causes = np.r_[np.full(first, -1), singles, (columns - 1) * shared]
        """[groups]: for effects, their column of the conditions; -1 for the others."""
        self.doubt_before_a_trial = np.zeros(len(self.causes))
        """[groups]: the levels at which another plant's offsets are as wide as the priors themselves."""
        self.doubt_before_a_trial[first + len(singles) + elsewhere] = np.where(scales > 0, scales, 1.0) ** -2

    def _assume_noise(self, start_sd: Array) -> None:
        """The sources: sensors, white noise on the states, the drivers' wander, and the starts."""
        stated, n, steps = self.layout.known({}).noise, self.states, self.layout.steps
        usual = np.where(self.layout.sparse, _LAB_NOISE, _NOISE)
        sensor = np.maximum(np.where(np.isnan(stated), usual, stated / self.spans), LEAST_ERROR)
        wander = np.r_[np.full(len(self.constants), _NOISE / _DOUBT), np.full(n, _NOISE)]
        sds = [sensor, np.full(n, _NOISE / np.sqrt(steps)), wander, _NOISE / _OFFSET * start_sd]
        source = np.repeat(np.arange(len(sds)), [len(each) for each in sds])
        # A driver's wander has one variance at all times, so it sets both the start and the steps.
        kept, own = float(np.exp(-1 / steps)), np.eye(len(source))
        for kind in (1, 2, 3):
            own[np.flatnonzero(source == kind)[-n:][self._is_total]] = 0
        shares = np.vstack([own * np.where(source == 2, 1 - kept**2, 1), own[source == 2]])
        self.assumed = Assumed(n, 0 * self.spans, self.spans, stated, np.concatenate(sds) ** 2, shares, kept)
        self.is_white = source == 1

    def _compile(self, constants: Sequence[Prior]) -> None:
        equations = self._equations
        x, u = SX.sym("x", self.states), SX.sym("u", len(equations.inputs))
        deviations, extra = SX.sym("deviations", len(self.constants)), SX.sym("extra", self.states)
        fitted = {each.name: each.value(deviations[at]) for at, each in enumerate(self.constants)}
        p = casadi.vertcat(SX(0, 1), *(fitted.get(each.name, each.stated) for each in constants))
        # The extra rate may take an amount that has run out below 0, where its kinetics have a pole.
        continued = continued_below_zero(equations.derivatives(x, u, p), x, self._surveyed)
        rates = casadi.substitute(continued, x, x * self.sizes) / self.sizes + extra * self._speeds
        given = casadi.vertcat(deviations, extra, u)
        self._integrator = Integrator(casadi.Function("rates", [x, given], [rates]))
        values, readings = casadi.vertcat(x, deviations, extra), equations.readings(x * self.sizes, p)
        named = {name: p[at] for at, name in enumerate(equations.constants)}
        named |= {name: readings[at] for at, name in enumerate(equations.readable)}
        outputs = casadi.vertcat(*(named[n] for n in self._outputs), equations.results(x * self.sizes, p))
        self._read = for_each_column([values], outputs / self.spans)
        self._watch = for_each_column([values], casadi.vertcat(SX(0, 1), *(named[n] for n in self.watched)))
        delays_s = equations.dead_times_s(p)
        self._delays_s = None if delays_s.is_zero() else for_each_column([values], delays_s)
