"""The PID that a PLC runs itself, whether [loop] or [loops] declares it or the study is written by hand."""

from collections.abc import Callable
from dataclasses import dataclass

from labtuner.controllers.pid import Pid
from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.blocks.study_block import block_of, has_unknown_derivative
from labtuner.records import Tuning
from labtuner.scoring.reasons import in_the_loop
from labtuner.study import Study
from labtuner.study.each_loop import StudyLoop, loops_of


@dataclass(frozen=True)
class PlcPid:
    """Its names are those of the whole study's tags, and it takes the whole study's tuning."""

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
    loop: str = ""
    """Its name among [loops]."""
    is_slave: bool = False
    """Whether a master moves its set-point all the time."""

    @property
    def heading(self) -> str:
        """How a reason begins that blames this block."""
        return in_the_loop(self.loop)


def plc_pids(study: Study) -> dict[str, PlcPid]:
    """By loop, with "" for a study's only PID. Empty for any other controller, and for a test in manual."""
    if study.states_pid and not study.hosted:
        return {"": _stated(study)}
    return {name: _declared(loop) for name, loop in loops_of(study).items() if not loop.section.bump}


def _declared(loop: StudyLoop) -> PlcPid:
    section, block, levels = loop.section, block_of(loop.study), _levels(loop.study, "SP")
    return PlcPid(
        loop.tag("PV"),
        loop.tag("SP"),
        loop.tag("OP") if loop.tag("OP") in loop.whole.signals else None,
        block.op_range,
        loop.study.step_and_band[0] if section.master else section.step or max(levels) - min(levels),
        [loop.tag(name) for name in block.names[:2]],
        lambda tuning: block.gains(loop.own(tuning)),
        lambda tuning: not has_unknown_derivative(block, loop.own(tuning)),
        section.bumpless is None,
        loop.name,
        bool(section.master),
    )


def _stated(study: Study) -> PlcPid:
    pid = Pid(study)
    levels = _levels(study, pid.setpoint)
    return PlcPid(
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
