"""Whether an experiment is the one that the study describes. Every rig's samples pass through this.

A trip is the tuning's doing, and teaches the search. Anything else that spoils an experiment makes it void.
"""

import math
from collections.abc import Mapping

import numpy as np

from labtuner.errors import VoidError
from labtuner.records import Trace
from labtuner.scoring import open_loop
from labtuner.scoring.bands import Bands
from labtuner.scoring.late_samples import why_too_late
from labtuner.scoring.sensor_faults import first_fault, sensor_monitors
from labtuner.scoring.setpoint_monitor import SetpointMonitor
from labtuner.scoring.trips import TripMonitor, beyond_trip_limits
from labtuner.study import Study

# A gap between samples is borne if it is short by any of three measures, which are judgements:
# two samples; a fiftieth of the experiment, up to the 2 s that one lost reply and its repeat can take;
# or the half second that a busy computer can take from any program.
_GAP_SAMPLES = 2
_GAP_SHARE = 0.02
_LONGEST_GAP_S = 2.0
_BUSY_COMPUTER_S = 0.5
# Samples that all come a little slowly are borne until the experiment has grown by this share.
_LAG_SHARE = 0.25
# In an experiment that labtuner designs, the time between samples may grow by this factor from one to the
# next, and a gap is borne up to this share of the time that the experiment has run.
_GAP_GROWTH = 3
_PLANNED_GAP_SHARE = 0.1

_BLAME_SENSOR = "check the sensor and its wiring"


class ExperimentMonitor:
    """Watches one run of samples: a reset, or an experiment.

    A simulated sensor cannot fail, and a simulated loop has no manual mode. There, a value that is not finite
    is a plant that has run away, and so a trip.
    """

    def __init__(
        self,
        study: Study,
        simulated: bool,
        outputs_seen: open_loop.OutputRanges | None = None,
        bands: Bands | None = None,
    ) -> None:
        """Give `bands` for an experiment that labtuner has designed, and its study as `study`."""
        self._bands = bands
        self._study, self._simulated, self._outputs_seen = study, simulated, outputs_seen or {}
        self._columns: dict[str, list[float]] = {}
        self._sensors = {} if simulated else sensor_monitors(study)
        self.setpoints = {
            name: SetpointMonitor(study, name)
            for name in study.experiment.setpoints
            if not study.is_switch(name)
        }
        self.begin()

    def begin(self) -> None:
        """Start the time at 0 again, as after a reset. What is known of sensors and set-points is kept."""
        self._trips = TripMonitor(self._study)
        self._times_s: list[float] = []
        self._before = {name: values[-1] for name, values in self._columns.items()}
        self._columns = {}

    def expect(self, setpoints: Mapping[str, float]) -> None:
        """Say what the set-points should read from now on."""
        for name, value in setpoints.items():
            if name in self.setpoints:
                self.setpoints[name].expect(value)

    def check(self, time_s: float, values: Mapping[str, float]) -> str:
        """Take the next sample. Returns the reason for a trip, or nothing; raises VoidError for a fault."""
        if unusable := self._trips.unusable(time_s, values):
            if self._simulated:
                return unusable
            raise VoidError(f"{unusable}; {_BLAME_SENSOR}")
        if fault := first_fault(self._sensors, values):
            raise VoidError(f"{fault}; {_BLAME_SENSOR}")
        for name, setpoint in self.setpoints.items():
            setpoint.check(values[name])
        self._times_s.append(time_s)
        for name, value in values.items():
            self._columns.setdefault(name, []).append(value)
        moving = self._bands.why_outside(values) if self._bands else ""
        return moving or beyond_trip_limits(self._study, values)

    def check_timing(self, step: int, time_s: float) -> None:
        """Raises VoidError if the next sample comes far too late. Call it before `check`."""
        experiment, speed = self._study.experiment, self._study.rig.speed_factor
        if math.isinf(speed):
            return
        if self._study.designs_experiments:
            self._check_gap(time_s)
            return
        share_s = min(_GAP_SHARE * experiment.duration_s, _LONGEST_GAP_S * speed)
        borne_s = max(_GAP_SAMPLES * experiment.sample_time_s, share_s, _BUSY_COMPUTER_S * speed)
        gap_s = time_s - (self._times_s[-1] + experiment.sample_time_s if self._times_s else 0.0)
        if gap_s > borne_s:
            raise _stalled(gap_s / speed)
        lag_s = time_s - step * experiment.sample_time_s
        if lag_s > max(2 * borne_s, _LAG_SHARE * experiment.duration_s):
            raise VoidError(
                f"the samples fell {lag_s / speed:.3g} s behind; the link or the controller is too slow for "
                f"a sample every {experiment.sample_time_s / speed:.3g} s"
            )

    def _check_gap(self, time_s: float) -> None:
        """A loop's model takes samples at any times, so only a gap that leaves PV unwatched counts."""
        speed, before = self._study.rig.speed_factor, self._times_s[-2:]
        if len(before) < 2:
            return
        gap_s = time_s - before[-1]
        if gap_s > max(
            _LONGEST_GAP_S * speed + _GAP_GROWTH * (before[-1] - before[-2]), _PLANNED_GAP_SHARE * time_s
        ):
            raise _stalled(gap_s / speed)

    @property
    def jumped(self) -> bool:
        """Whether a sensor reached its latest reading in one leap, so that a trip there may be a spike."""
        return any(sensor.jumped for sensor in self._sensors.values())

    def finish(self) -> None:
        """After the last sample: raises VoidError for what only the whole trace shows."""
        if self._simulated or not self._times_s:
            return
        for sensor in self._sensors.values():
            if fault := sensor.finish():
                raise VoidError(f"{fault}; {_BLAME_SENSOR}")
        self._void_for(
            open_loop.in_any_loop(open_loop.why_open_loop, self._study, self.trace, self._outputs_seen)
        )

    def finish_experiment(self) -> None:
        """As `finish`, for an experiment that has all its samples."""
        self.finish()
        if not self._study.designs_experiments:
            self._void_for(why_too_late(self._study, self.trace))

    def finish_reset(self) -> None:
        """As `finish`, for a reset that has tripped or run out of time."""
        self.finish()
        self._void_for(open_loop.why_reset_was_idle(self._study, self.trace))

    def finish_at_trip(self) -> None:
        """Raises VoidError if it was an output in manual, and not the tuning, that led to the trip."""
        self._void_for(
            open_loop.in_any_loop(open_loop.why_output_stopped, self._study, self.trace, self._outputs_seen)
        )

    def check_answer_to_step(self) -> None:
        """For a monitor that has seen the reset too: raises VoidError if the loop began in manual."""
        self._void_for(open_loop.why_answer_was_late(self._study, self.trace, self._before))

    @property
    def trace(self) -> Trace:
        """The samples since `begin`."""
        return Trace(np.array(self._times_s), {name: np.array(v) for name, v in self._columns.items()})

    def _void_for(self, reason: str) -> None:
        if reason and not self._simulated:
            raise VoidError(reason)


def _stalled(gap_s: float) -> VoidError:
    return VoidError(
        f"no sample was taken for {gap_s:.3g} s; the computer slept or was overloaded, or the link stalled"
    )


def why_not_ready(study: Study, values: Mapping[str, float]) -> str:
    """Why no experiment can begin on a real plant whose signals read so, or nothing."""
    # What an analyser still shows is of the batch before.
    values = {name: value for name, value in values.items() if name not in study.sampled}
    if fault := TripMonitor(study).unusable(0.0, values) or first_fault(sensor_monitors(study), values):
        return f"{fault}; {_BLAME_SENSOR}"
    # A command to start a new batch may take the plant back inside its limits at once.
    restarts = any(study.is_switch(name) for name in study.experiment.reset_values)
    beyond = "" if restarts else beyond_trip_limits(study, values)
    return beyond and f"{beyond}, before the experiment began"
