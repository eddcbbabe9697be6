"""The linear twin: the likeliest model of a loop's process, with the other models that its data allow."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from labtuner.errors import LabtunerError
from labtuner.loops.design.process import Process
from labtuner.twin.linear.disturbance import Disturbance, with_disturbance
from labtuner.twin.linear.fitting import (
    PRICE_OF_ANY_PATH,
    Fit,
    ensemble,
    fit,
    gain_over_loads_alone,
    refit_best,
    with_every_structure,
)
from labtuner.twin.linear.kalman import prediction_errors
from labtuner.twin.linear.load_steps import with_load_steps
from labtuner.twin.linear.noise_fit import POINTS_FOR_NOISE, refined
from labtuner.twin.linear.segments import Recording, noise_unit, segments, with_op_of
from labtuner.twin.linear.sensor import Sensor
from labtuner.twin.linear.two_gains import TwoGains, with_two_gains
from labtuner.twin.linear.valve import Valve
from labtuner.twin.linear.variogram import with_colour

MOST_UNCERTAINTY = 0.3
"""A twin whose `uncertainty` is above this is no basis for a tuning.

A judgement: noise can mimic a little more.
"""

# Eight parameters and four initial states cannot be told from fewer samples than this.
FEWEST_SAMPLES = 20
# A coarse sensor's repeats are left out, and this many values must remain.
_FEWEST_VALUES = 12
# Nine in ten values of a normal variable lie within this many standard deviations.
_NINE_IN_TEN = 1.645
# The uncertainty is judged where the process lags by this much: about where a PID's loop gain crosses 1.
_CROSSOVER_LAG_DEG = 135
# These three are judgements: the valve's bands that are tried first, as shares of OP's movement; what a
# sticking valve must gain in twice the log-likelihood; and how often load steps are looked for.
_VALVE_BANDS = (0.015, 0.04, 0.09, 0.18, 0.3)
_PRICE_OF_VALVE = 16.0
_LOAD_STEP_ROUNDS = 4
# How much longer the grid's steps are in a second try. A judgement.
_COARSER = 10


class NoResponse(LabtunerError):
    """The data hold nothing that a model could be fitted to. The message is a clause that says why."""


@dataclass(frozen=True)
class LinearTwin:
    models: Process
    """From OP to PV as the PLC's tags show them, so with the holds of scan and transmitter.

    The likeliest is first.
    """
    sensor: Sensor
    step_s: float
    """The finest grid step that the data were fitted on. The models know nothing of what is faster."""
    valve: Valve
    """What stands between OP and the models. Its band is 0 if the valve follows OP."""
    wander: float
    """The standard deviation that the load's random walk gains in a second, in OP's unit."""
    block_filter_s: float = 0.0
    """The time of the block's filters on PV and OP. They are in the loop, and not in the models."""
    two_gains: TwoGains | None = None
    beats_noise: bool = True
    """Whether an answer to OP explains PV clearly better than noise and loads alone do."""
    from_dv: Process | None = None
    """As `models`, from a measured disturbance to PV. None unless an effect shows."""

    def acting(self, recording: Recording) -> Recording:
        """With what reaches the models in place of OP."""
        moved = self.valve.applied_to(recording)
        return (
            replace(moved, op=self.two_gains.shape.flow(moved.time_s, moved.op)) if self.two_gains else moved
        )

    def delayed(self, seconds: float) -> "LinearTwin":
        other = self.two_gains and replace(self.two_gains, other=self.two_gains.other.delayed(seconds))
        return replace(self, models=self.models.delayed(seconds), two_gains=other)

    @property
    def crossover_frequency(self) -> float:
        """In rad/s: about where a PID's loop gain crosses 1."""
        return min(self.models.frequency_of_lag(_CROSSOVER_LAG_DEG), 1 / self.step_s)

    @property
    def uncertainty(self) -> float:
        """The relative standard deviation of the frequency response, near a PID's crossover."""
        response = self.models.at(np.array([1j * self.crossover_frequency]))[:, 0]
        # From a quantile, so that one member whose fit went astray does not decide.
        return float(np.quantile(np.abs(np.log(response[1:] / response[0])), 0.9) / _NINE_IN_TEN)

    @property
    def doubt(self) -> str:
        """Why the traces do not support these models, as a clause, or nothing."""
        if not self.beats_noise:
            return "PV's answer to OP does not stand clear of noise and loads"
        if not self.uncertainty <= MOST_UNCERTAINTY:
            return f"they leave the process's response {self.uncertainty:.0%} uncertain"
        return ""


def fit_linear_twin(
    recordings: Sequence[Recording], seed: int = 0, earlier: Process | None = None, two_gains: bool = False
) -> LinearTwin:
    """Raises NoResponse if the recordings are too short, or if OP or PV never moves.

    `earlier` is the likeliest model of a fit to fewer data, which is tried as a start. With `two_gains`
    the twin gets a second gain if the data show one.
    """
    usable = [each for each in map(Recording.usable, recordings) if len(each.time_s) >= FEWEST_SAMPLES]
    if not usable:
        raise NoResponse(f"no recording has {FEWEST_SAMPLES} samples of both PV and OP")
    for name in ("op", "pv"):
        if not any(np.ptp(getattr(each, name)) for each in usable):
            raise NoResponse(f"{name.upper()} never moves")
    sensor, earlier = _sensor(usable, earlier)
    twin = _fit(usable, sensor, seed, earlier, 1, two_gains)
    if not twin.doubt:
        return twin
    # Where PV moves in jerks, as behind a sticking valve, it follows OP only when seen over longer steps.
    with suppress(NoResponse):
        blurred = _fit(usable, sensor, seed, None, _COARSER, two_gains)
        return twin if blurred.doubt else blurred
    return twin


def _sensor(usable: Sequence[Recording], earlier: Process | None) -> tuple[Sensor, Process | None]:
    """With the model to start from. Where the noise looks filtered, it takes a first fit to be sure."""
    series = [(each.time_s, each.pv) for each in usable]
    plain = Sensor.of(series)
    if (rough := with_colour(plain, series)) is plain:
        return plain, earlier
    (found, disturbance), unit = _first_fit(usable, rough, earlier, 1), noise_unit(usable, rough)
    fine = segments(usable, rough, most_points=POINTS_FOR_NOISE // len(usable))
    fine = disturbance.taken_off(fine) if disturbance else fine
    if (sensor := refined(plain, rough, found.likelihood.models(found.points[:1]), fine, unit)) is plain:
        return plain, earlier
    return sensor, found.likelihood.process(found.points[:1]).amplified(unit).delayed(plain.update_s / 2)


def _first_fit(
    usable: Sequence[Recording], sensor: Sensor, earlier: Process | None, coarser: int
) -> tuple[Fit, Disturbance | None]:
    """With no valve and no load steps, to PV less the effect of any DV."""
    gridded = segments(usable, sensor, coarser)
    if sum(each.measured.sum() for each in gridded) < _FEWEST_VALUES:
        raise NoResponse("PV has taken too few values")
    start = earlier and replace(earlier, gain=earlier.gain / noise_unit(usable, sensor))
    plain = fit(gridded, start and start.delayed(-sensor.update_s / 2))
    if (disturbance := with_disturbance(plain, usable)) is None:
        return plain, None
    both = disturbance.fit
    return fit(disturbance.taken_off(gridded), both.likelihood.process(both.points[:1])), disturbance


def _fit(
    usable: Sequence[Recording],
    sensor: Sensor,
    seed: int,
    earlier: Process | None,
    coarser: int,
    two_gains: bool,
) -> LinearTwin:
    unit = noise_unit(usable, sensor)
    # The fit sees each reading at the moment that it was taken, while the PID sees it until the next.
    hold_s = sensor.update_s / 2
    plain, disturbance = _first_fit(usable, sensor, earlier, coarser)
    found, valve = _with_valve(plain, usable)
    found = _with_load_steps(found)
    found = plain if found is plain else with_every_structure(found)

    beats_noise = gain_over_loads_alone(found) > PRICE_OF_ANY_PATH

    random, uneven = np.random.default_rng(seed), None
    if two_gains:
        fits = [(plain, Valve()), (found, valve)][found is plain :]
        uneven = with_two_gains(fits, usable, unit, _completed, np.random.default_rng(seed))
    from_dv = None
    if disturbance or not uneven:
        found = disturbance.beside(found) if disturbance else found
        points = np.vstack([found.points[:1], ensemble(found, random)])
        models = found.likelihood.process(points).amplified(unit)
        if disturbance:
            from_dv = (
                found.likelihood.process(points, 1).amplified(unit / disturbance.movement).delayed(hold_s)
            )
    if uneven:
        found, valve, models = uneven.fit, uneven.valve, uneven.models
    best = found.likelihood.models(found.points[:1])
    wander = float(np.sqrt(best.load_variance[0]) / abs(best.op_gain[0, 0]))
    step_s = min(each.step_s for each in found.likelihood.segments)
    return LinearTwin(
        models,
        sensor,
        step_s,
        valve,
        wander,
        two_gains=uneven.two_gains if uneven else None,
        beats_noise=beats_noise,
        from_dv=from_dv,
    ).delayed(hold_s)


def _completed(found: Fit) -> Fit:
    return with_every_structure(_with_load_steps(found))


def _with_valve(plain: Fit, recordings: Sequence[Recording]) -> tuple[Fit, Valve]:
    """The fit behind the sticking valve that explains the data best, if one does so clearly."""
    fits = {Valve(): plain}

    def best_of(valves: Iterable[Valve]) -> Valve:
        start = min(fits.values(), key=lambda each: each.costs[0])
        for valve in valves:
            pairs = zip(plain.likelihood.segments, recordings, strict=True)
            fits[valve] = refit_best(
                start, [with_op_of(each, valve.applied_to(data)) for each, data in pairs], 3
            )
        return min(fits, key=lambda valve: fits[valve].costs[0])

    def gain(valve: Valve) -> float:
        return float(plain.likelihood.count * np.log(plain.costs[0] / fits[valve].costs[0]) / plain.inflation)

    movement = float(np.median([np.ptp(each.op) for each in recordings]))
    valve = best_of(Valve(share * movement) for share in _VALVE_BANDS)
    if not gain(valve) > _PRICE_OF_VALVE / 2:
        return plain, Valve()
    # A valve that slips lags OP by less than its band, on average.
    lag = valve.band
    valve = best_of(
        Valve(lag * times / (1 - slip / 2), slip) for slip in (0, 0.5, 1) for times in (0.75, 1, 1.3)
    )
    valve = best_of(Valve(valve.band * times, valve.slip) for times in (0.87, 0.94, 1.06, 1.15))
    return (fits[valve], valve) if gain(valve) > _PRICE_OF_VALVE else (plain, Valve())


def _with_load_steps(found: Fit) -> Fit:
    """Once the largest steps are allowed for, the load wanders less, and smaller steps stand out in turn."""
    for _ in range(_LOAD_STEP_ROUNDS):
        likelihood = found.likelihood
        model = likelihood.models(found.points[:1])
        errors = prediction_errors(model, likelihood.segments)[0]
        scatter = float(np.sqrt(np.sum(errors**2) / likelihood.count))
        if not 0 < scatter < np.inf:
            break
        stepped = [
            with_load_steps(each, model, likelihood.time_scale_s, scatter) for each in likelihood.segments
        ]
        if all(new is old for new, old in zip(stepped, likelihood.segments, strict=True)):
            break
        found = refit_best(found, stepped, 8)
    return found
