"""Fits the sizes of some additions to a PID's law, such as a ramp's rate or a filter's time, to one trace."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np
import scipy  # It loads `optimize` on first use, which spares every command a third of its start.

from labtuner.loops.blocks.blocks import Block, PidGains
from labtuner.loops.blocks.output_changes import OutputChanges
from labtuner.loops.blocks.output_fit import CLEARLY_WORSE, CLOSE, SKEWS, TIMES_NOISE, GainFit, law_terms
from labtuner.loops.blocks.signal_path import SignalPath
from labtuner.records import Array

# The numbers below are judgements, checked by benchmarks/loop_diagnosis.py.
# No fit needs to be closer to OP than this share of its movement.
_EXACT = 0.005
# An addition is first tried at these shares of its range: the first for a time, the second for any other.
_TIMES_TRIED, _SHARES_TRIED = np.geomspace(0.003, 0.8, 13).tolist(), np.linspace(0, 1, 7).tolist()
# A set-point that changes more often than this is the working one already.
_MOST_STEPS = 100

_PATH = {each.name for each in fields(SignalPath)}
# These are always fitted: how many samples OP lags by, how the block integrates, and when it saw each step.
_TIMING = ("skew", "integral_lead_s", "step_lead_s")
# Additions that slow the set-point down. One can pass for another, so each is also tried in their place.
_SHAPES = {"ramp_s", "fall_s", "setpoint_filter_s", "second_filter_s", "op_filter_s"}
_IN_THE_LOOP = {"pv_filter_s", "op_filter_s", "dead_band"}
# Additions that mean nothing without one of some others.
_NEEDS = {
    "fall_s": {"ramp_s"},
    "second_filter_s": {"setpoint_filter_s"},
    "head_start": {"ramp_s", "setpoint_filter_s"},
}


@dataclass(frozen=True)
class Model:
    """A way in which the block may have made OP."""

    other_action: int
    """0 if it has the declared gains. Else it has those that fit best under this action, 1 or -1.

    Gains of any sign could fit the process backwards, from PV to OP, in place of the block.
    """
    sizes: Mapping[str, float]
    """Of the timing and of each addition."""
    changes: OutputChanges
    left_out: tuple[str, ...] = ()
    """Which kinds of stretch are missing from `changes`."""
    unexplained: float = math.inf
    """Its mean square error, with the least that there can be, as a share of OP's movement."""

    @property
    def additions(self) -> int:
        """A filter on OP counts twice, as it is one on both SP and PV."""
        return len(self.sizes) - len(_TIMING) + len(self.left_out) + ("op_filter_s" in self.sizes)


class PathFit:
    """Makes, varies and fits the models of one trace. `gains` are the declared ones."""

    def __init__(self, block: Block, gains: PidGains, changes: OutputChanges) -> None:
        self._gains, self._changes, self._declared = gains, changes, SignalPath.declared(block.section, gains)
        filters_s = np.array([max(gains.filter_s, np.diff(changes.time_s).min() / 4)])
        # Many models in a row differ only in their timing.
        self._law_terms = lru_cache(maxsize=1)(partial(law_terms, changes, filters_s=filters_s))
        period_s, length_s = block.period_s or changes.sample_s, float(np.ptp(changes.time_s))
        self.least_td_s = block.section.least_td_periods * period_s
        """What the block raises this tuning's derivative time to, if its derivative is on; else 0."""
        self.least_td_s *= bool(gains.td_s < self.least_td_s)
        self._usual = {"weight": float(gains.setpoint_weight), "td_s": self.least_td_s * block.has_derivative}

        self._ranges = {"skew": (SKEWS[0], SKEWS[-1]), "integral_lead_s": (-period_s / 2, period_s / 2)}
        self._ranges["step_lead_s"] = (-changes.step_doubt_s, changes.step_doubt_s)
        self._ranges |= dict.fromkeys(("pv_filter_s", "op_filter_s"), (0.0, length_s))
        if self.least_td_s:
            self._ranges["td_s"] = (0.0, self.least_td_s)
        low, high = changes.setpoint.min(), changes.setpoint.max()
        if high > low:
            reach = np.abs(changes.setpoint - changes.setpoint[0]).max()
            self._ranges |= {"weight": (0.0, 1.0), "dead_band": (0.0, max(reach / 2, block.dead_band))}
        if 0 < np.count_nonzero(np.diff(changes.setpoint)) <= _MOST_STEPS and not changes.setpoint_is_working:
            self._ranges |= dict.fromkeys(("ramp_s", "fall_s"), (0.0, 2 * length_s / (high - low)))
            self._ranges |= dict.fromkeys(("lowest", "highest"), (low, high))
            self._ranges |= dict.fromkeys(("setpoint_filter_s", "second_filter_s"), (0.0, length_s))
            self._ranges["head_start"] = (low - high, high - low)

        self._noise = 0.0
        self.allow_for_noise(Model(0, dict.fromkeys(_TIMING, 0.0), changes))

    def allow_for_noise(self, model: Model) -> bool:
        """Takes the noise behind this model's set-point as the least error, if it is clearly more."""
        # Behind a path that mimics PV, even gains that are far too high move OP little. So there is a cap.
        most = (
            min(CLOSE, model.unexplained - self.least_unexplained(model.changes))
            if model.additions
            else math.inf
        )
        sizes = {name: size for name, size in model.sizes.items() if name not in _IN_THE_LOOP}
        model, before = Model(0, sizes, self._changes), self._noise
        # Gains that would have moved OP further than it went would also overstate its noise.
        law, movement = self._terms(model)[0].sum(axis=1), self._changes.movement
        share = movement / max(float(np.mean(law**2)), movement)
        noise = share * GainFit(self._changes, self.path(model)).noise_misfit(self._gains)
        noise = min(noise, most * movement)
        if is_more := noise > CLEARLY_WORSE * before:
            self._noise = noise
        return is_more

    def begun(self, other_action: int, sizes: Mapping[str, float] | None = None) -> Model:
        """Fitted from these sizes, as far as they apply to this trace."""
        known = {name: size for name, size in (sizes or {}).items() if name in self._ranges}
        return self.fitted(Model(other_action, dict.fromkeys(_TIMING, 0.0) | known, self._changes))

    def with_one_more(self, model: Model) -> Iterator[Model]:
        """Each at the best of a few sizes, with the rest as it was."""
        unshaped = replace(model, sizes={n: size for n, size in model.sizes.items() if n not in _SHAPES})
        for name in self._ranges:
            if name in model.sizes or (name in _NEEDS and not _NEEDS[name] & model.sizes.keys()):
                continue
            yield self._with(model, name)
            if name in _SHAPES - _NEEDS.keys() and unshaped.sizes != model.sizes:
                yield self._with(unshaped, name)
        fewer = {
            "manual": model.changes.without_worst_stretch(self._errors(model)),
            "rate limit": model.changes.without_fastest_moves(),
        }
        for kind, changes in fewer.items():
            if kind not in model.left_out and changes.suffice:
                yield self._judged(replace(model, changes=changes, left_out=(*model.left_out, kind)))

    def with_one_less(self, model: Model) -> Iterator[Model]:
        for name in list(model.sizes)[len(_TIMING) :]:
            yield self._judged(
                replace(model, sizes={n: size for n, size in model.sizes.items() if n != name})
            )
        if model.left_out:
            yield self._judged(replace(model, changes=self._changes, left_out=()))

    def fitted(self, model: Model) -> Model:
        low, high = np.array([self._ranges[name] for name in model.sizes]).T
        scale = math.sqrt(model.changes.movement * len(model.changes.later))

        def at(shares: Array) -> Model:
            sizes = (low + shares * (high - low)).tolist()
            return replace(model, sizes=dict(zip(model.sizes, sizes, strict=True)))

        start = np.clip((np.array(list(model.sizes.values())) - low) / (high - low), 0, 1)
        found = scipy.optimize.least_squares(
            lambda shares: self._errors(at(shares)) / scale,
            start,
            bounds=(0, 1),
            method="dogbox",
            x_scale="jac",
            ftol=0.01,
            max_nfev=15,
        )
        return self._judged(at(found.x))

    def least_unexplained(self, changes: OutputChanges) -> float:
        return self._noise / changes.movement + _EXACT**2

    def is_close(self, model: Model) -> bool:
        return model.unexplained <= TIMES_NOISE * self.least_unexplained(model.changes) + CLOSE

    def path(self, model: Model) -> SignalPath:
        """A ramp falls as fast as it rises, unless the model has a time for its fall."""
        ramp = dict.fromkeys(("rise_s", "fall_s"), model.sizes.get("ramp_s", 0.0))
        return replace(
            self._declared, **ramp | {name: model.sizes[name] for name in _PATH & model.sizes.keys()}
        )

    def law(self, model: Model) -> PidGains:
        """The declared gains, with the model's set-point weight and any derivative time that it raises."""
        gains, sizes = self._gains, {**self._usual, **model.sizes}
        kd = max(gains.kd, gains.kp * sizes["td_s"])
        return replace(gains, kd=kd, setpoint_weight=sizes["weight"], least_td_periods=0.0)

    def action(self) -> int:
        """1 if OP sets off upwards after a step up, as it then does with any gains; else -1."""
        changes = self._changes
        setpoint, output = changes.setpoint, changes.output
        if not len(changes.steps):
            return min((1, -1), key=lambda each: self.begun(each).unexplained)
        answers = [
            (setpoint[step] - setpoint[step - 1])
            * (output[step : (step + end) // 2 + 1].mean() - output[step - 1])
            for step, end in pairwise([*changes.steps, len(output)])
        ]
        return 1 if sum(answers) > 0 else -1

    def hidden_lag_s(self, model: Model) -> float:
        """The time of a further filter on PV that would double what the model leaves unexplained."""
        step_s = self._changes.sample_s
        lagging = replace(model, sizes={**model.sizes, "pv_filter_s": self.path(model).pv_filter_s + step_s})
        added = np.mean((self._errors(lagging) - self._errors(model)) ** 2) / model.changes.movement
        return step_s * math.sqrt(model.unexplained / (added + 1e-300))

    def _with(self, model: Model, name: str) -> Model:
        low, high = self._ranges[name]
        shares = _TIMES_TRIED if name in {*_SHAPES, "pv_filter_s"} else _SHARES_TRIED
        tried = (replace(model, sizes={**model.sizes, name: low + each * (high - low)}) for each in shares)
        return min(map(self._judged, tried), key=lambda each: each.unexplained)

    def _judged(self, model: Model) -> Model:
        path, changes = self.path(model), model.changes
        if path.dead_band > self._declared.dead_band:
            # A band that swallowed most of the error would hide any gain, so as much must be left of it.
            setpoint, actual = path.applied(changes.time_s, changes.setpoint, changes.actual)
            if np.abs(setpoint - actual).max() < path.dead_band:
                return replace(model, unexplained=math.inf)
        share = float(np.mean(self._errors(model) ** 2)) / model.changes.movement
        return replace(model, unexplained=share + self.least_unexplained(model.changes))

    def _errors(self, model: Model) -> Array:
        """[comparisons]"""
        terms, observed = self._terms(model)
        if model.other_action:
            terms = model.other_action * terms / (np.linalg.norm(terms, axis=0) + 1e-150)
            return np.asarray(observed - terms @ scipy.optimize.nnls(terms, observed)[0])
        law = terms.sum(axis=1)
        return np.asarray(observed - np.copysign(1, law @ observed) * law)

    def _terms(self, model: Model) -> tuple[Array, Array]:
        """The changes of P, I and D [comparisons, 3], and of OP. Other gains are left at 1."""
        changes, gains = model.changes, self.law(model)
        terms = self._law_terms(self.path(model))
        pv, integral, setpoint, slope, kick = changes.between_groups(terms, model.sizes["skew"]).T
        integral += model.sizes["integral_lead_s"] * (pv + setpoint) + model.sizes["step_lead_s"] * setpoint
        kp, ki, kd = (1.0, 1.0, 1.0) if model.other_action else (gains.kp, gains.ki, gains.kd)
        columns = np.column_stack(
            [
                kp * (pv + gains.setpoint_weight * setpoint),
                ki * integral,
                kd * (slope + gains.derivative_weight * kick),
                changes.observed,
            ]
        )
        # A derivative's kick is too brief to be sampled well, and does not bear on stability.
        if self._gains.kd and not self.least_td_s:
            columns -= np.outer(kick, kick @ columns) / (kick @ kick + 1e-200)
        return columns[:, :-1], columns[:, -1]
