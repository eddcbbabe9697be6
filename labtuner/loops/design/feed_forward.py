"""The feed-forward from a measured disturbance DV to OP that leaves the least error after a step of DV."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from labtuner.loops.design.margins import laplace_points, step_response
from labtuner.loops.design.process import Complex
from labtuner.loops.records import FeedForward
from labtuner.records import Array

ClosedLoop = Callable[[Complex], tuple[Complex, Complex]]
"""From complex frequencies to PV's responses [models, points], under feedback and with their signs: to what
is added to OP, and to DV. The likeliest model is first."""

HIGHEST_RATIO = 4.0
"""Of lead to lag. OP first leaps this many times its lasting move, and passes on as much more noise."""

# Each further number to be set must save this share of the error that DV causes, as an experiment must.
_WORTH_A_NUMBER = 0.05
# A feed-forward is a change to the PLC's program, so it must save as much as is worth overtime in a campaign.
_WORTHWHILE = 0.2
_POINTS = 1024
# The responses are followed until no more than this share of the error falls in the later half of their time.
_TAIL = 0.02
_MOST_DOUBLINGS = 7
# A response has begun when it reaches this share of its peak.
_BEGUN = 0.05


@dataclass(frozen=True)
class _Responses:
    from_op: Complex
    from_dv: Complex
    duration_s: float

    def pv(self, settings: Array, models: slice = slice(1)) -> Array:
        """[..., models, points] after a step of DV, for a gain, a lead, a lag and a dead time [..., 4]."""
        gain, lead_s, lag_s, dead_time_s = np.moveaxis(settings, -1, 0)[..., None, None]
        s = laplace_points(self.duration_s, _POINTS)
        added = gain * (1 + lead_s * s) * np.exp(-dead_time_s * s) / (1 + lag_s * s)
        return step_response(self.from_dv[models] + added * self.from_op[models], self.duration_s)

    def error(self, settings: Array, models: slice = slice(1)) -> Array:
        """The integral of |PV| [..., models]."""
        return np.asarray(self.duration_s * np.abs(self.pv(settings, models)).mean(axis=-1))

    @property
    def head_start_s(self) -> float:
        """How much sooner PV begins to answer DV than OP."""
        sizes = np.abs(step_response(np.array([self.from_op[0], self.from_dv[0]]), self.duration_s))
        op, dv = np.argmax(sizes > _BEGUN * sizes.max(axis=1, keepdims=True), axis=1)
        return float(op - dv) * self.duration_s / _POINTS


def no_feed_forward(reason: str) -> FeedForward:
    """`reason` is a clause."""
    return FeedForward(f"No feed-forward is suggested: {reason}.")


def best_feed_forward(closed: ClosedLoop, response_s: float) -> FeedForward:
    """For a stable loop. `response_s` is about how long PV takes to begin its answer to OP."""
    responses = _followed_to_rest(closed, response_s)
    from_op, from_dv = closed(np.array([1e-6 / responses.duration_s + 0j]))
    with np.errstate(all="ignore"):
        cancelling = np.nan_to_num(-(from_dv / from_op)[:, 0].real, posinf=0, neginf=0)
    settings = np.array(
        [float(f"{each:.3g}") for each in _simplest_good(responses, cancelling[0], response_s)]
    )
    without, left = responses.error(np.array([0 * settings, settings]), slice(None))
    saved, sooner_s = 1 - left / without, responses.head_start_s
    late = f"DV acts on PV about {sooner_s:.2g} s sooner than OP can" if sooner_s > response_s / 4 else ""
    if saved[0] < _WORTHWHILE:
        reason = (
            f"a gain, a lead and a lag would save less than {_WORTHWHILE:.0%} of the error that DV causes"
        )
        return no_feed_forward(f"{late}, so {reason}" if late else reason)
    if np.quantile(saved, 0.1) < _WORTHWHILE:
        return no_feed_forward(
            "DV acts on PV, but has not moved enough to tell how. More or larger moves would"
        )

    # On the likeliest model alone the effect would cancel better than it will on the plant.
    errors = float(without[0]), float(without[0] * (1 - min(np.median(saved), saved[0])))
    sentences = [
        f"As a feed-forward, add {_in_words(settings)} to OP.",
        f"That would cut the error after a step of DV by about {min(1 - errors[1] / errors[0], 0.99):.0%}, "
        f"from {errors[0]:.3g} to {errors[1]:.2g} for each unit of DV.",
    ]
    if abs(settings[0] / cancelling[0] - 1) > _WORTH_A_NUMBER:
        sentences.append(f"A gain of {cancelling[0]:.3g} would cancel DV in the end, but leave more error.")
    elif len(cancelling) > 1:
        spread = np.quantile(np.abs(cancelling[1:] / cancelling[0] - 1), 0.9)
        sentences.append(f"The gain is known to about {max(spread, 0.01):.0%}.")
    sentences += [f"{late}, so some error must remain."] if late else []
    sentences.append("This is a suggestion from the model, and has not been run.")
    gain, lead_s, lag_s, dead_time_s = settings.tolist()
    return FeedForward(" ".join(sentences), gain, lead_s, lag_s, dead_time_s, *errors)


def _followed_to_rest(closed: ClosedLoop, response_s: float) -> _Responses:
    for duration_s in 16 * response_s * 2.0 ** np.arange(_MOST_DOUBLINGS):
        responses = _Responses(*closed(laplace_points(duration_s, _POINTS)), duration_s)
        both = np.abs(step_response(np.array([responses.from_op[0], responses.from_dv[0]]), duration_s))
        if (both[:, _POINTS // 2 :].sum(axis=1) < _TAIL * both.sum(axis=1)).all():
            break
    return responses


def _simplest_good(responses: _Responses, cancelling: float, response_s: float) -> Array:
    """The gain that cancels DV in the end. Then a lag, a lead, a dead time and another gain, as they pay."""

    def settings(points: Array) -> Array:
        """From the lag's logarithm, the lead over the lag, the dead time, and the gain's share, [..., 4]."""
        lag, ratio, dead_time, share = np.moveaxis(points, -1, 0)
        # A lag far shorter than the process's response would do nothing but pass noise.
        lag_s = np.clip(response_s * np.exp(lag), response_s / 10, responses.duration_s)
        lead_s, dead_time_s = ratio.clip(0, HIGHEST_RATIO) * lag_s, response_s * dead_time.clip(0)
        return np.stack([cancelling * share.clip(0, 1), lead_s, lag_s, dead_time_s], axis=-1)

    def best(free: list[int]) -> Array:
        wait = max(-responses.head_start_s / response_s, 0.0) * (2 in free)
        lags = np.log(np.geomspace(0.1, responses.duration_s / response_s / 4, 9))
        ratios = (0.3, 1.5, HIGHEST_RATIO) if 1 in free else (0.0,)
        starts = np.array([(lag, ratio, wait, 1.0) for lag in lags for ratio in ratios])
        start, axes = starts[np.argmin(responses.error(settings(starts)))], np.eye(4)[free]
        simplex = np.vstack([np.zeros(len(free)), -0.3 * np.eye(len(free))])
        found = minimize(
            lambda move: responses.error(settings(start + move @ axes))[0] / without,
            simplex[0],
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 0.01, "fatol": 1e-3},
        )
        return settings(start + found.x @ axes)

    without = float(responses.error(np.zeros(4))[0])
    frees = [[0], [0, 1], [0, 2], [0, 1, 2], [0, 1, 3]]
    candidates = np.array([[cancelling, 0, 0, 0], *map(best, frees)])
    left = responses.error(candidates)[:, 0] / without
    # A gain that leaves part of DV to the feedback suits only steps, and only this tuning.
    prices = np.array([0, *(_WORTH_A_NUMBER * len(free) + _WORTHWHILE * (3 in free) for free in frees)])
    return np.asarray(candidates[np.argmin(left + prices + (left > 1 - _WORTHWHILE))])


def _in_words(settings: Array) -> str:
    names = ("a lead", "a lag", "a dead time")
    parts = [f"{name} of {each:g} s" for name, each in zip(names, settings[1:], strict=True) if each]
    through = " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
    return f"{settings[0]:g} times the change of DV" + (f", through {through}," if parts else "")
