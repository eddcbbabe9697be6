"""The sections of a study together, and what follows from them: which signals are inputs, and so on."""

import math
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from pydantic import Field, PrivateAttr

from labtuner.loops.records import Plan
from labtuner.study.expression import Expression, before, parse
from labtuner.study.fields import Name, ResultName, Section, Whole
from labtuner.study.learnt_defaults import LEARNT_MPC
from labtuner.study.loop_defaults import DISTURBANCE, UNITS_OF_PV, WORKING_SETPOINT
from labtuner.study.loop_section import LoopSection
from labtuner.study.named_loops import tag_name
from labtuner.study.rates import ROUNDING, constrained_rate
from labtuner.study.rig_section import RigSection
from labtuner.study.sections import (
    Constraint,
    Context,
    ControllerSection,
    Experiment,
    Objective,
    Parameter,
    Result,
    Safety,
    Search,
    Signal,
)
from labtuner.study.space import Space


class StudyContents(Section):
    """The base of `Study`, which adds the checks and the defaults."""

    format: Whole
    name: str = "Untitled study"
    rig: RigSection
    loop: LoopSection | None = None
    loops: dict[Name, LoopSection] = Field(default_factory=dict)
    experiment: Experiment
    signals: dict[Name, Signal]
    controller: ControllerSection | None = None
    parameters: dict[Name, Parameter]
    objective: Objective
    constraints: dict[ResultName, Constraint] = Field(default_factory=dict)
    search: Search = Field(default_factory=Search)
    safety: Safety = Field(default_factory=Safety)
    results: dict[ResultName, Result] = Field(default_factory=dict)
    context: dict[Name, Context] = Field(default_factory=dict)

    _text: str = PrivateAttr("")
    _folder: Path = PrivateAttr(Path())
    _source: str = PrivateAttr("")
    _supplied: frozenset[str] = PrivateAttr(frozenset())

    @property
    def text(self) -> str:
        """The TOML, with its comments and with every override written in."""
        return self._text

    @property
    def folder(self) -> Path:
        """Where the files that the study names are looked for."""
        return self._folder

    @property
    def source(self) -> str:
        """What to call the study in a message."""
        return self._source

    @cached_property
    def space(self) -> Space:
        return Space(self.parameters)

    @property
    def hosted(self) -> bool:
        """Whether labtuner runs the controller. A simulator also stands in for the PLC's own loop."""
        return self.controller is not None and (
            self.controller.runs_in == "labtuner" or self.rig.driver == "sim"
        )

    @property
    def tunes_loop(self) -> bool:
        """Whether [loop] or [loops] stands for the controller, so that strategy `loop` tunes it."""
        return bool(self.loop_sections) and self.controller is None

    @property
    def loop_sections(self) -> dict[str, LoopSection]:
        """By name. The loop of [loop] has the name ""."""
        return {"": self.loop} if self.loop else self.loops

    @property
    def modes(self) -> dict[str, tuple[str, list[float]]]:
        """By loop, "" without [loops]: its mode tag if it has one, and that tag's values in automatic."""
        rig = self.rig
        stated = {name: (each.mode, each.automatic) for name, each in self.loops.items()} or {
            "": (None, None)
        }
        return {
            name: (tag, automatic or rig.automatic)
            for name, (own, automatic) in stated.items()
            if (tag := own or rig.mode)
        }

    @property
    def mode_tags(self) -> list[str]:
        return list(dict.fromkeys(tag for tag, _ in self.modes.values()))

    @property
    def states_pid(self) -> bool:
        """Whether the study is written by hand for a PID, so that a linear twin can tell its peak."""
        return self.controller is not None and self.controller.kind == "pid"

    @property
    def learns_model(self) -> bool:
        """Whether the controller is `learnt_mpc`, so that a model comes with each tuning."""
        return self.controller is not None and self.controller.kind == LEARNT_MPC

    @property
    def supplied(self) -> frozenset[str]:
        """Which of "experiment", "objective" and the ranges, as "PV.range", the study leaves to [loop]."""
        return self._supplied

    @property
    def designs_experiments(self) -> bool:
        """Whether each trial has a plan of its own. `experiment` then only bounds the number of samples."""
        return "experiment" in self._supplied

    @property
    def has_own_aim(self) -> bool:
        """Whether the study states an objective or constraints."""
        return "objective" not in self._supplied or bool(self.constraints)

    @property
    def is_scored_on_its_model(self) -> bool:
        """Whether its formulae are for a step from rest, which none of the experiments designed for it is."""
        has_model = self.loop is not None and self.search.strategy in ("auto", "loop")
        return has_model and self.designs_experiments and self.has_own_aim

    @property
    def step_and_band(self) -> tuple[float, float]:
        """Of one loop that has a rig and designs its experiments. A master moves a slave within its band."""
        assert self.loop is not None and self.loop.band is not None
        return self.loop.step or self.loop.band / 2, self.loop.band

    def first_plan(self, least_hold_s: float = 0.0) -> Plan:
        """For a loop whose time scale is not known: watch, step, and hold as long as needed."""
        if self.loops:
            steps = {name: each.step for name, each in self.loops.items() if each.step and not each.master}
            by_loop = {name: [0.0, step, 0.0] for name, step in steps.items()}
            return Plan([], least_hold_s=least_hold_s, offsets_by_loop=by_loop)
        if self.loop and (bump := self.loop.bump):
            # OP goes as far down as up, so that a level ends where it began.
            return Plan([0.0, bump, -bump, 0.0], least_hold_s=least_hold_s, moves="OP")
        # Formulae that are scored on the trace itself are meant for a single step.
        back = [] if self.has_own_aim and not self.is_scored_on_its_model else [0.0]
        return Plan([0.0, self.step_and_band[0], *back], least_hold_s=least_hold_s)

    def is_unbounded(self, name: str) -> bool:
        """Whether a signal's range is only a stand-in, which `around_readings` replaces."""
        return f"{name}.range" in self._supplied

    def around_readings(self, readings: Mapping[str, float]) -> Self:
        """The study with `loop.band` as PV's trip limits, and as any range that it does not state.

        `readings` are those that the plant had before the experiment.
        """
        signals = dict(self.signals)
        for loop, section in self.loop_sections.items():
            centre = readings.get(self.tag_of(loop, "PV" if section.bump else "SP"), math.nan)
            if section.band is None or not math.isfinite(centre):
                continue
            low, high = centre - section.band, centre + section.band
            for name in (tag_name(loop, role) for role in UNITS_OF_PV):
                if self.is_unbounded(name):
                    signals[name] = signals[name].model_copy(update={"range": (low, high)})
            pv = tag_name(loop, "PV")
            stated = signals[pv].trip or (low, high)
            signals[pv] = signals[pv].model_copy(update={"trip": (max(low, stated[0]), min(high, stated[1]))})
        return self if signals == self.signals else self.model_copy(update={"signals": signals})

    def tag_of(self, loop: str, role: str) -> str:
        """The name of a loop's PV, Kp or the like. A master's OP and its slave's SP may share one tag."""
        name = tag_name(loop, role)
        for slave, section in self.loops.items() if name not in self.signals else ():
            shared = {tag_name(slave, "SP"), tag_name(section.master or "", "OP")}
            if section.master and name in shared:
                return next(iter(shared & self.signals.keys()), name)
        return name

    @property
    def inputs(self) -> list[str]:
        """The signals that the controller drives."""
        return [name for name, signal in self.signals.items() if signal.input]

    @property
    def largest_moves(self) -> dict[str, float]:
        """By input: how far `max_rate` lets it move from one sample to the next. Infinite without one."""
        sample_time_s = self.experiment.sample_time_s
        return {name: (self.signals[name].max_rate or math.inf) * sample_time_s for name in self.inputs}

    @property
    def limits_rates(self) -> bool:
        """Whether any input has a `max_rate`."""
        return any(signal.max_rate for signal in self.signals.values())

    @property
    def allowed_moves(self) -> dict[str, float]:
        """`largest_moves` as they are enforced: less the most that rounding can add to a move."""
        return {name: self._less_rounding(name, move) for name, move in self.largest_moves.items()}

    @property
    def planned_moves(self) -> dict[str, float]:
        """What an MPC plans within: `largest_moves`, and any constraint that is simply on an input's rate."""
        sample_time_s, constraints = self.experiment.sample_time_s, self.constraints.values()
        return {
            name: min(move, self._less_rounding(name, constrained_rate(name, constraints) * sample_time_s))
            for name, move in self.largest_moves.items()
        }

    def _less_rounding(self, name: str, move: float) -> float:
        return max(move * (1 - ROUNDING) - math.ulp(max(map(abs, self.signals[name].range))), 0.0)

    @property
    def steers_reset(self) -> bool:
        """Whether the reset gives a set-point and no input, so that the controller takes the plant there."""
        held = self.experiment.reset_values.keys()
        return bool(held & self.experiment.setpoints.keys() and not held & {*self.inputs})

    @property
    def starting_inputs(self) -> dict[str, float]:
        """Each input just before an experiment: the reset's value, or else the safe one.

        Empty where a controller has put them there, as in a steered reset or a PLC's own loop.
        """
        if self.controller is None or self.controller.runs_in == "plc" or self.steers_reset:
            return {}
        held = self.experiment.reset_values
        return {name: held.get(name, self.signals[name].safe or 0.0) for name in self.inputs}

    @property
    def setpoints(self) -> list[str]:
        """What the experiment itself writes: scheduled values and reset values, other than inputs."""
        written = {**self.experiment.setpoints, **self.experiment.reset_values}
        return [name for name in written if name not in self.inputs]

    def setpoints_at(self, time_s: float) -> dict[str, float]:
        """Every set-point that has a value at this time of an experiment, from the reset or the schedule."""
        held = {name: v for name, v in self.experiment.reset_values.items() if name not in self.inputs}
        return held | self.experiment.setpoints_at(time_s)

    def is_switch(self, name: str) -> bool:
        """Whether a signal is only ever on or off, like a command to restart a batch."""
        tag = self.rig.tags.get(name)
        if tag and (tag.type == "bool" or tag.bit is not None or tag.table in ("coil", "discrete")):
            return True
        written = [value for _, value in self.experiment.setpoints.get(name, [])]
        written += [value for each, value in self.experiment.reset_values.items() if each == name]
        return name in self.setpoints and self.signals[name].range == (0, 1) and set(written) <= {0, 1}

    @property
    def outputs(self) -> list[str]:
        """The measured signals, reference sensors among them."""
        others = {*self.inputs, *self.setpoints, *self.logged_signals}
        return [name for name in self.signals if name not in others]

    @property
    def sampled(self) -> list[str]:
        """The measured signals that have a value only now and then."""
        return [name for name, signal in self.signals.items() if signal.sampled]

    @property
    def quantities(self) -> dict[str, Signal | Result | Context]:
        """All that the objective and the constraints may read. Each has a unit and a range."""
        return {**self.signals, **self.results, **self.context}

    @property
    def scored_names(self) -> frozenset[str]:
        """What the objective and the constraints do read."""
        return self.objective.formula.names.union(*(each.formula.names for each in self.constraints.values()))

    @property
    def rated_inputs(self) -> list[str]:
        """The inputs whose `rate` the objective or a constraint reads."""
        formulae = [self.objective.formula, *(each.formula for each in self.constraints.values())]
        return [name for name in self.inputs if any(name in each.rated_names for each in formulae)]

    @property
    def logged_starts(self) -> dict[str, str]:
        """For each input whose first move matters and counts from no stated value: the key of a column.

        That column of a trace holds the input as it was just before the experiment.
        """
        if self.starting_inputs or self.designs_experiments:
            return {}
        return {n: before(n) for n in self.inputs if self.signals[n].max_rate or n in self.rated_inputs}

    def in_model_terms(self, formula: Expression) -> Expression:
        """The formula with each result replaced by what it `equals`, where the study says that."""
        return formula.substituted({n: parse(each.equals) for n, each in self.results.items() if each.equals})

    @property
    def internal_signals(self) -> list[str]:
        """A block's working set-point, and a slave's. They are only read and logged, and are no sensors."""
        sections = self.loop_sections if self.tunes_loop else {}
        names = [tag_name(loop, WORKING_SETPOINT) for loop in sections]
        names += [tag_name(loop, "SP") for loop, section in sections.items() if section.master]
        return [name for name in names if name in self.signals]

    @property
    def logged_signals(self) -> list[str]:
        """All that are only read and logged: `internal_signals`, and each loop's measured disturbance."""
        names = [tag_name(loop, DISTURBANCE) for loop in self.loop_sections if self.tunes_loop]
        return [*self.internal_signals, *(name for name in names if name in self.signals)]

    @property
    def controller_file(self) -> Path | None:
        """The user's own controller, where `controller.kind` names a Python file."""
        return self.folder / self.controller.kind if self.controller and self.controller.is_file else None

    @property
    def code_files(self) -> list[Path]:
        """The Python files that running this study would execute."""
        named = [self.rig.plant if self.rig.driver == "sim" else self.rig.driver]
        named += [self.controller.kind, *self.controller.options.values()] if self.controller else []
        files = [name for name in named if isinstance(name, str) and name.lower().endswith(".py")]
        return [self.folder / name for name in dict.fromkeys(files)]

    def constraint_unit(self, name: str) -> str:
        """The constraint's own unit, else that of the signal or result which it limits, else nothing."""
        constraint = self.constraints[name]
        signal = self.quantities.get(constraint.formula.text)
        return constraint.unit or (signal.unit if signal else "")

    def without_rig(self) -> Self:
        """A copy for a strategy, which must not learn what a simulated plant is made of."""
        blind = self.model_copy(update={"rig": RigSection(driver="hidden")})
        blind._text = ""
        return blind

    def to_plain(self) -> dict[str, Any]:
        """The study without its rig, as data for JSON, from which `from_plain` makes it again."""
        table = self.without_rig().model_dump(mode="json", exclude_unset=True)
        return {"table": table, "folder": str(self.folder.absolute()), "source": self.source}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        study = cls.model_validate(plain["table"])
        study._folder, study._source = Path(plain["folder"]), plain["source"]
        return study
