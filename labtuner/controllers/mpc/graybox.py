"""MPC on the user's own differential equations, with an extended Kalman filter for what is not measured."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from casadi import SX

from labtuner.controllers.batch import Batch, sensors
from labtuner.controllers.equations import load_equations
from labtuner.controllers.mpc.collocation import continued_below_zero, overdrawn
from labtuner.controllers.mpc.formulation import formulate
from labtuner.controllers.mpc.goal import Goal
from labtuner.controllers.mpc.kalman import KalmanFilter, KalmanModel, StiffMove
from labtuner.controllers.mpc.machine_code import MOST_INSTRUCTIONS, can_compile, operations
from labtuner.controllers.mpc.model_terms import check_results, in_terms_of
from labtuner.controllers.mpc.planner import Mpc, Planner
from labtuner.controllers.mpc.problem import Prediction, Problem
from labtuner.controllers.mpc.rounds import Round
from labtuner.controllers.options import Options, Setting, constant, table
from labtuner.controllers.survey import STABLE_STEP, stiffness, survey
from labtuner.errors import StudyError, suggestion
from labtuner.records import Array, Tuning
from labtuner.study import Study

# Judgements that bound the time to compile and to step.
_MOST_SUBSTEPS = 20
_MOST_DELAY_SAMPLES = 1000
# Operations in one pass over each plan of an experiment. At this, a thousand runs take about ten seconds.
_COSTLY_RUN = 2e6
# The filter's gain divides by the sensor's variance, which must not be 0.
_LEAST_NOISE = 1e-9
# The filter's default standard deviations, as shares of a signal's range. They are judgements.
_INITIAL_SPREAD, _PROCESS_NOISE, _SENSOR_NOISE = 0.1, 0.01, 0.002
# By default, the size of a state that is not a signal is at most this many times as far as it moves.
_MOST_SPANS = 3
# The back-off that is found by itself follows the prediction errors of about so many samples. Its least
# standard deviation is a share of the range, which covers the give in a soft limit. Both are judgements.
_ERROR_MEMORY, _LEAST_ERROR = 20, 0.0005
# Errors add up for so many samples, after which feedback holds them. This keeps some input in reserve.
_ERRORS_ADD_UP = 4
# A physical model has few local minima, and costs far more to evaluate than a NARX.
_ROUNDS = (Round(6), Round(6, levels=5), Round(6))


class GrayboxMpc(Mpc):
    """The controller `graybox_mpc`. docs/controllers.md lists its options."""

    def __init__(self, study: Study) -> None:
        options = Options(study)
        file = options.text("model")
        if not file or not file.lower().endswith(".py"):
            raise StudyError("controller.model", 'name the file with the equations, as in model = "model.py"')
        self.equations = equations = load_equations(study.folder / file, "controller.model")
        self.sample_time_s = study.experiment.sample_time_s
        self.sensors = options.names("outputs", [n for n in sensors(study) if n in equations.readable])
        # An input of the model that the MPC does not drive is a measured disturbance.
        self.disturbances = [name for name in equations.inputs if name not in study.inputs]
        self._check_names(study, file)
        check_results(study, equations)
        self.input_ranges = {name: study.signals[name].range for name in study.inputs}
        self._constants = [options.number(name, value) for name, value in equations.constants.items()]
        self.tuned = [setting for setting in self._constants if setting.low < setting.high]
        self.surveyed = surveyed = survey(study, equations, self._likely_constants(study))
        visited = dict(zip(equations.readable, surveyed.readings, strict=True))
        planned = in_terms_of(study, equations)
        self._read_constants = sorted(
            planned.scored_names & {*equations.constants} - {*visited, *study.signals}
        )
        constants = dict(zip(equations.constants, surveyed.points[2], strict=True))
        visited |= {name: constants[name] for name in self._read_constants}
        predicted = [*equations.readable, *self.disturbances, *self._read_constants]
        defaults = options.text("defaults") or "adapted"
        if defaults not in ("adapted", "fixed"):
            raise StudyError("controller.defaults", f'should be "adapted" or "fixed", not "{defaults}"')
        adapts = defaults == "adapted"
        tied = {name for name, each in study.results.items() if each.equals}
        limits_result = any(each.formula.names & tied for each in study.constraints.values())
        self.goal = Goal(planned, options, predicted, adapts, visited, limits_result)
        # An economic aim presses against the limits. Where one tracks, a back-off would only add an offset.
        tracks = not self.goal.aim.names.isdisjoint(study.setpoints)
        self.finds_backoff = adapts and bool(self.goal.limits) and not (self.goal.states_backoff or tracks)

        options.untunable("substeps")
        asked = int(options.number("substeps", 2, 1, _MOST_SUBSTEPS, integer=True).low)
        fastest = stiffness(equations, surveyed, self.sample_time_s, asked)
        self._substeps = max(asked, math.ceil(fastest / STABLE_STEP))
        # Over a whole run iterative LQR converges too slowly, and an unstable model runs away from it.
        self.slow = self.goal.whole_run or not self._suits_compiling()
        """Whether the model goes to collocation."""
        variables = len(equations.states) + len(study.inputs)
        plan = self._substeps * operations(equations.derivatives) * variables * self.goal.horizon.high
        self.costly = plan * study.experiment.steps > _COSTLY_RUN
        """Whether a search can afford only hundreds of its runs, even in batches."""

        self.initial = [options.number(f"initial_{name}", value) for name, value in equations.states.items()]
        # Noise levels are shares of these sizes, so that one level can serve states of different units.
        spans = {name: signal.range[1] - signal.range[0] for name, signal in study.signals.items()}
        sizes = {name: spans.get(name, max(abs(at), 1)) for name, at in equations.states.items()}
        self.state_sizes = np.array([[size] for size in sizes.values()])
        shares = {
            name: min(_MOST_SPANS * moved / size, 1.0) if adapts and moved and name not in spans else 1.0
            for (name, size), moved in zip(sizes.items(), surveyed.spans, strict=True)
        }
        self.sensor_sizes = np.array([spans[name] for name in self.sensors]).reshape(-1, 1)
        self.initial_sd = [
            _noise_level(options, "initial_spread", n, _INITIAL_SPREAD * at) for n, at in shares.items()
        ]
        self.process_sd = [
            _noise_level(options, "process_noise", n, _PROCESS_NOISE * at) for n, at in shares.items()
        ]
        self.sensor_sd = [
            _noise_level(
                options, "sensor_noise", name, (study.signals[name].noise or 0) / spans[name] or _SENSOR_NOISE
            )
            for name in self.sensors
        ]
        options.finish()
        self._dead_time = self._dead_time_function(file)

    def begin(self, tuning: Tuning) -> None:
        # The filter is compiled when it is first used, which must not make a sample late.
        rehearsal = self.batch([tuning])
        for _ in range(2):
            rehearsal.step({name: np.array([np.nan]) for name in self.goal.study.signals})
        super().begin(tuning)

    def batch(self, tunings: Sequence[Tuning]) -> Batch:
        return _GrayboxBatch(self, tunings)

    def delays(self, tuned: Array) -> Array:
        """The dead time [B] in whole samples, from the tuned constants [constants, B]."""
        seconds = (
            self._dead_time.map(tuned.shape[1])(tuned).full() if self.tuned else self._dead_time([]).full()
        )
        samples = np.rint(np.nan_to_num(seconds.ravel()) / self.sample_time_s)
        return np.broadcast_to(np.clip(samples, 0, _MOST_DELAY_SAMPLES), tuned.shape[1:])

    @cached_property
    def problem(self) -> Problem:
        """The model's parameters are the tuned constants, the disturbances, and any sensors' errors."""
        equations = self.equations
        x, u = SX.sym("x", len(equations.states)), SX.sym("u", len(self.input_ranges))
        tuned, disturbances = SX.sym("tuned", len(self.tuned)), SX.sym("disturbances", len(self.disturbances))
        errors, samples = SX.sym("errors", len(self.sensors) * self.finds_backoff), SX.sym("samples")
        p = casadi.vertcat(tuned, disturbances, errors)
        inputs, constants = self._arguments(casadi.vertcat(u, disturbances), tuned)
        read = [constants[list(equations.constants).index(name)] for name in self._read_constants]
        readings, move, rates, widening = equations.readings(x, constants), None, None, None
        if self.slow:
            readings = continued_below_zero(readings, x, self.surveyed)
            change = continued_below_zero(equations.derivatives(x, inputs, constants), x, self.surveyed)
            rates = casadi.Function("rates", [x, u, p], [self.sample_time_s * change], {"cse": True})
        else:
            moved = equations.moved(x, inputs, constants, self.sample_time_s, self._substeps)
            move = casadi.Function("move", [x, u, p], [moved], {"cse": True})
        if self.finds_backoff:
            known = dict(zip(self.sensors, casadi.vertsplit(errors), strict=True))
            spreads = casadi.vertcat(*(known.get(name, 0) for name in self.goal.predicted))
            widening = casadi.Function(
                "widening", [x, p, samples], [spreads * casadi.sqrt(casadi.fmin(samples, _ERRORS_ADD_UP))]
            )
        return formulate(
            self.goal,
            Prediction(
                move,
                casadi.Function("readings", [x, p], [casadi.vertcat(readings, disturbances, *read)]),
                _ROUNDS,
                widening,
                rates,
                # The filter may move a state further than the equations do.
                np.maximum(self.surveyed.sizes, self.state_sizes[:, 0] * [sd.high for sd in self.process_sd]),
                overdrawn=overdrawn(self.surveyed, self.sample_time_s) if self.slow else None,
            ),
        )

    @cached_property
    def kalman_model(self) -> KalmanModel:
        equations = self.equations
        x, (u, tuned) = SX.sym("x", len(equations.states)), self._arguments.sx_in()
        inputs, constants = self._arguments(u, tuned)
        readings = equations.readings(x, constants)
        sensed = casadi.vertcat(SX(0, 1), *(readings[equations.readable.index(n)] for n in self.sensors))
        sense = casadi.Function("sense", [x, tuned], [sensed])
        if self.slow:
            stiff = StiffMove(equations, self.sample_time_s, self._arguments, self.surveyed.sizes)
            return KalmanModel(stiff, sense)
        moved = equations.moved(x, inputs, constants, self.sample_time_s, self._substeps)
        return KalmanModel(casadi.Function("move", [x, u, tuned], [moved], {"cse": True}), sense)

    @cached_property
    def _arguments(self) -> casadi.Function:
        """(scaled inputs then disturbances, tuned constants) -> the equations' inputs and constants."""
        names, driven = [*self.input_ranges, *self.disturbances], len(self.input_ranges)
        u, tuned = SX.sym("u", len(names)), SX.sym("tuned", len(self.tuned))
        given = casadi.vertsplit(self.goal.inputs.to_plant(u[:driven])) + casadi.vertsplit(u)[driven:]
        inputs = casadi.vertcat(*(given[names.index(name)] for name in self.equations.inputs))
        return casadi.Function("arguments", [u, tuned], [inputs, self._all(tuned)])

    def _likely_constants(self, study: Study) -> list[list[float]]:
        """All constants, with the tuned ones at the middle of their ranges, and half-way to each end."""
        shares = (0.5, 0.25, 0.75) if self.tuned else (0.5,)
        tunings = [study.space.from_unit(np.full(len(study.space.free), share)) for share in shares]
        return table(self._constants, tunings).T.tolist()  # type: ignore[no-any-return]

    def _suits_compiling(self) -> bool:
        equations, states = self.equations, len(self.equations.states)
        step = 4 * self._substeps * equations.derivatives.n_instructions()
        return (
            self._substeps <= _MOST_SUBSTEPS
            and step * (states + len(equations.inputs)) + states**3 <= MOST_INSTRUCTIONS
            and can_compile(equations.derivatives, equations.readings)
        )

    def _all(self, tuned: Any) -> Any:
        """Every constant of the model. Those that are not tuned are numbers, which CasADi folds."""
        values = [
            tuned[self.tuned.index(each)] if each in self.tuned else each.low for each in self._constants
        ]
        return casadi.vertcat(SX(0, 1), *values)

    def _dead_time_function(self, file: str) -> casadi.Function:
        tuned = SX.sym("tuned", len(self.tuned))
        delays = self.equations.dead_times_s(self._all(tuned))
        first, *others = (delays[self.equations.inputs.index(name)] for name in self.input_ranges)
        undriven = [delays[self.equations.inputs.index(name)] for name in self.disturbances]
        if not all(each.is_zero() for each in [*undriven, *(other - first for other in others)]):
            problem = "the MPC needs one dead time for all inputs it drives, and none for the others"
            raise StudyError("controller.model", f"{file}: {problem}; model the differences as lags")
        return casadi.Function("dead_time", [tuned], [casadi.densify(first)])

    def _check_names(self, study: Study, file: str) -> None:
        equations = self.equations
        for name in (name for name in study.inputs if name not in equations.inputs):
            raise StudyError(
                f"signals.{name}", f"is not an input in {file}; {suggestion(name, equations.inputs)}"
            )
        for name in (name for name in self.disturbances if name not in [*sensors(study), *study.setpoints]):
            raise StudyError(
                "controller.model", f"{file}: the input '{name}' is not in [signals]; add it there"
            )
        if not self.sensors and not any(each.equals for each in study.results.values()):
            problem = (
                f"none of its states and outputs is measured; name one as in [signals]: {sensors(study)}"
            )
            raise StudyError("controller.model", f"{file}: {problem}")


def _noise_level(options: Options, kind: str, name: str, default: float) -> Setting:
    """`process_noise_T_R` if the study gives it, else `process_noise`, else the default."""
    for key in (f"{kind}_{name}", kind):
        if options.has(key):
            return options.number(key, low=_LEAST_NOISE if kind == "sensor_noise" else 0)
    options.mention(f"{kind}_{name}", kind)
    return constant(kind, default)


class _GrayboxBatch:
    def __init__(self, mpc: GrayboxMpc, tunings: Sequence[Tuning]) -> None:
        self._mpc, self._planner = mpc, Planner(mpc.goal, mpc.problem, tunings)
        self._tuned = table(mpc.tuned, tunings)
        sensor_sd = table(mpc.sensor_sd, tunings) * mpc.sensor_sizes
        self._filter = KalmanFilter(
            mpc.kalman_model,
            self._tuned,
            table(mpc.initial, tunings),
            table(mpc.initial_sd, tunings) * mpc.state_sizes,
            table(mpc.process_sd, tunings) * mpc.state_sizes,
            sensor_sd,
            mpc.surveyed.floors,
        )
        self._noise, self._squared_errors = sensor_sd**2, 2 * sensor_sd**2
        self._delays = mpc.delays(self._tuned).astype(int)
        self._sent: list[Array] = []
        """The inputs of the last samples, newest first."""
        self._disturbances = np.zeros((0, len(tunings)))
        self.failed, study = self._planner.failed, mpc.goal.study
        self._sampled = np.isin(mpc.sensors, study.sampled)[:, None]
        self._held = {
            name: np.full(len(tunings), np.mean(study.signals[name].range))
            for name in mpc.disturbances
            if name in study.sampled
        }
        """The latest value of each disturbance that is sampled."""

    def step(self, measured: Mapping[str, Array]) -> dict[str, Array]:
        mpc, count = self._mpc, len(self.failed)
        measured = {**dict.fromkeys(mpc.goal.study.sampled, np.full(count, np.nan)), **measured}
        self._held = {n: np.where(np.isnan(measured[n]), at, measured[n]) for n, at in self._held.items()}
        measured |= self._held
        sensed = np.array([measured[name] for name in mpc.sensors], float).reshape(-1, count)
        self._planner.follow(measured)
        if self._sent:
            self._sent = [self._planner.applied, *self._sent[:-1]]
            acting = np.array(self._sent)[self._delays, :, np.arange(count)].T
            self._filter.predict(np.vstack([acting, self._disturbances]))
            self._note_errors(sensed)
        else:
            self._sent = [self._planner.applied] * (self._delays.max() + 1)
        disturbances = np.array([measured[name] for name in mpc.disturbances], float).reshape(-1, count)
        state, self._disturbances = self._filter.correct(sensed, self._sampled), disturbances
        # Planning begins where the inputs that are still on their way will have taken the plant.
        for age in reversed(range(self._delays.max())):
            moved = mpc.kalman_model.move(state, np.vstack([self._sent[age], disturbances]), self._tuned)
            state = np.where(age < self._delays, moved, state)
        inputs = self._planner.plan(
            state,
            np.vstack([self._tuned, disturbances, *([self._error_sd()] if mpc.finds_backoff else [])]),
            measured,
            np.isfinite(np.vstack([state, disturbances])).all(axis=0),
        )
        self.failed = self._planner.failed
        return inputs

    def _note_errors(self, sensed: Array) -> None:
        if self._mpc.finds_backoff:
            with np.errstate(all="ignore"):
                change = ((sensed - self._filter.expected()) ** 2 - self._squared_errors) / _ERROR_MEMORY
            self._squared_errors = self._squared_errors + np.where(np.isfinite(change), change, 0)

    def _error_sd(self) -> Array:
        """[sensors, B]: how far the true values lie from what was predicted a sample before."""
        sizes = self._mpc.sensor_sizes
        # The errors that were seen include the sensor's noise, which is taken away only as far as the filter
        # smooths it. A few samples that happen to be quiet must not shrink the back-off below the noise's.
        followed = 1 / (1 + self._noise / (_PROCESS_NOISE * sizes) ** 2)
        seen = self._squared_errors
        variance = np.maximum(seen - self._noise, followed * np.maximum(seen, 2 * self._noise))
        return np.asarray(np.sqrt(variance * (1 + self._delays) + (_LEAST_ERROR * sizes) ** 2))
