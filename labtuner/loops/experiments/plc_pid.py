"""The PID that a PLC runs itself, whether [loop] declares it or the study is written by hand."""

from collections.abc import Callable
from dataclasses import dataclass

from labtuner.controllers.pid import Pid
from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.blocks.study_block import block_of, has_unknown_derivative
from labtuner.records import Tuning
from labtuner.study import Study


@dataclass(frozen=True)
class PlcPid:
    pv: str
    sp: str
    op: str | None
    """None where the output is not logged."""
    op_range: tuple[float, float]
    step: float
    """How far an experiment moves the set-point."""
    scaling_names: list[str]
    """The settings by which a block may multiply what it has stored: the gain and the integral's."""
    gains: Callable[[Tuning], PidGains]
    describes: Callable[[Tuning], bool]
    """False where `gains` leaves out a derivative that is on."""
    can_be_tested: bool
    """Whether it is open how it takes a new tuning, and the study has what it takes to find out."""

    @classmethod
    def of(cls, study: Study) -> "PlcPid | None":
        """None for any other controller, and for a loop that is tested in manual."""
        if study.loop is not None and study.tunes_loop and not study.loop.bump:
            block, levels = block_of(study), _levels(study, "SP")
            return cls(
                "PV",
                "SP",
                "OP" if "OP" in study.signals else None,
                block.op_range,
                study.loop.step or max(levels) - min(levels),
                list(block.names[:2]),
                block.gains,
                lambda tuning: not has_unknown_derivative(block, tuning),
                study.loop.bumpless is None,
            )
        if study.hosted or not study.states_pid:
            return None
        pid = Pid(study)
        levels = _levels(study, pid.setpoint)
        return cls(
            pid.measurement,
            pid.setpoint,
            pid.output if pid.output in study.signals else None,
            pid.input_ranges[pid.output],
            max(levels) - min(levels),
            [name for name in ("Kp", "Ti", "Ki") if name in study.space.names],
            lambda tuning: _first(pid.gains([tuning])),
            lambda _: True,
            # Its experiments do not show how soon, or how far, PV would answer a leap.
            pid.output in study.signals,
        )


def _levels(study: Study, setpoint: str) -> list[float]:
    experiment = study.experiment
    levels = [value for _, value in experiment.setpoints.get(setpoint, [])]
    return levels + [value for name, value in experiment.reset_values.items() if name == setpoint] or [0.0]


def _first(gains: PidGains) -> PidGains:
    return PidGains(**{name: v[0] if hasattr(v, "__len__") else v for name, v in vars(gains).items()})
