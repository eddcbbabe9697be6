"""A whole study, with the checks that span its sections. Checking never runs a user's code."""

import math
from typing import Any, Self

from pydantic import ModelWrapValidatorHandler, field_validator, model_validator

from labtuner.errors import InputError, suggestion
from labtuner.study import limits
from labtuner.study.contents import StudyContents
from labtuner.study.expression import Expression, parse
from labtuner.study.fields import ProblemAt
from labtuner.study.learnt_defaults import with_learnt_defaults
from labtuner.study.loop_defaults import DISTURBANCE, UNBOUNDED, UNITS_OF_PV, with_loop_defaults
from labtuner.study.manual_defaults import with_manual_defaults
from labtuner.study.named_loops import tag_name, with_defaults_of_loops

FORMAT = 1


class Study(StudyContents):
    """What is tuned, on which rig, by which experiment and to what end. docs/study.md lists the keys."""

    @field_validator("format")
    @classmethod
    def _format_is_known(cls, number: int) -> int:
        if number != FORMAT:
            raise ValueError(f"this labtuner reads format {FORMAT}, not {number}; a newer one may read it")
        return number

    @model_validator(mode="after")
    def _sizes_are_within_limits(self) -> Self:
        for key, count, most in (
            ("parameters", sum(each.size or 1 for each in self.parameters.values()), limits.PARAMETERS),
            ("signals", len(self.signals), limits.SIGNALS),
            ("constraints", len(self.constraints), limits.CONSTRAINTS),
            ("results", len(self.results), limits.RESULTS),
            ("context", len(self.context), limits.CONTEXT),
        ):
            if count > most:
                raise ProblemAt(key, f"there are {count}, and the limit is {most}")
        if not self.space.free:
            raise ProblemAt("parameters", "there is nothing to tune; add a parameter that is not fixed")
        return self

    @model_validator(mode="after")
    def _names_are_defined_once(self) -> Self:
        seen = set(self.signals)
        for dimension in self.space.dimensions:
            if dimension.name in seen:
                raise ProblemAt(f"parameters.{dimension.group}", f"'{dimension.name}' is taken; rename one")
            seen.add(dimension.name)
        for name, signal in self.signals.items():
            others = [other for other in self.outputs if other != name]
            if signal.reference_for is not None and signal.reference_for not in others:
                problem = f"is not another measured signal; {suggestion(signal.reference_for, others)}"
                raise ProblemAt(f"signals.{name}.reference_for", problem)
            if signal.input and signal.safe is None and self.hosted:
                raise ProblemAt(f"signals.{name}.safe", "give the value that leaves the plant safe")
        return self

    @model_validator(mode="after")
    def _loop_fits_the_rest(self) -> Self:
        if self.loop and self.loop.band and not self.tunes_loop and not {"PV", "SP"} <= self.signals.keys():
            raise ProblemAt("loop.band", "needs signals named PV and SP; give the signal a trip instead")
        if self.loop and self.controller and not self.states_pid:
            raise ProblemAt("loop", "limits a peak, so the [controller] must be a pid")
        if (self.search.strategy == "loop") != self.tunes_loop and self.search.strategy != "auto":
            if not self.tunes_loop:
                raise ProblemAt("search.strategy", '"loop" needs a study with [loop] and no [controller]')
            if self.loop and (self.loop.aim != "load" or self.loop.load):
                raise ProblemAt(
                    "search.strategy", "knows nothing of loop.aim and loop.load; remove it, or them"
                )
            if any(each.high >= UNBOUNDED for each in self.space.free):
                raise ProblemAt(
                    "search.strategy", "this strategy needs bounds; state them in [parameters], or remove it"
                )
        return self

    @model_validator(mode="after")
    def _strategy_fits_a_learnt_model(self) -> Self:
        strategy = self.search.strategy
        if self.learns_model and strategy not in ("auto", "guided", "learnt"):
            raise ProblemAt("search.strategy", f'"{strategy}" learns no model for learnt_mpc; use "auto"')
        if strategy == "learnt" and not self.learns_model:
            raise ProblemAt("search.strategy", '"learnt" needs a [controller] of the kind learnt_mpc')
        return self

    @model_validator(mode="after")
    def _original_tuning_can_reset(self) -> Self:
        if self.experiment.resets_under_original and self.hosted:
            key = "experiment.reset.tuning"
            if not self.states_pid:
                raise ProblemAt(key, "only a pid, or a PLC's own loop, can change its tuning as it runs")
            if self.space.present is None:
                raise ProblemAt(key, "there is no original tuning; give each parameter its present value")
        return self

    @model_validator(mode="after")
    def _rates_can_be_limited(self) -> Self:
        # A served rig may host a controller that this study does not describe.
        in_plc = self.controller.runs_in == "plc" if self.controller else self.rig.kind in ("sim", "tags")
        reset, sample_time_s = self.experiment.reset, self.experiment.sample_time_s
        for name in (name for name in self.inputs if self.signals[name].max_rate):
            key, move = f"signals.{name}.max_rate", self.allowed_moves[name]
            if in_plc or self.tunes_loop or self.rig.is_manual:
                remedy = "" if self.rig.is_manual else f", or put a constraint on rate({name})"
                problem = f"labtuner does not write {name}, so it cannot limit it; remove this{remedy}"
                raise ProblemAt(key, problem)
            if not move:
                raise ProblemAt(key, "is too small to move a value in this range; raise it")
            if reset and name in reset.set and (safe := self.signals[name].safe) is not None:
                ramp_s = sample_time_s * math.ceil(abs(reset.set[name] - safe) / move)
                if ramp_s + reset.hold_s > reset.timeout_s:
                    problem = f"at its max_rate {name} needs {ramp_s:g} s to reach the reset's value"
                    raise ProblemAt(
                        "experiment.reset.timeout_s", f"{problem}; allow at least {ramp_s + reset.hold_s:g}"
                    )
        return self

    @model_validator(mode="after")
    def _formulae_read_signals(self) -> Self:
        formulae: dict[str, Expression] = {f"objective.{self.objective.key}": self.objective.formula}
        for name, constraint in self.constraints.items():
            formulae[f"constraints.{name}.{'signal' if constraint.signal else 'expression'}"] = (
                constraint.formula
            )
        if self.experiment.reset and self.experiment.reset.until:
            formulae["experiment.reset.until"] = until = parse(self.experiment.reset.until)
            if until.uses_measures:
                raise ProblemAt("experiment.reset.until", "is tested on single samples; remove the measure")
            if until.uses_rate:
                problem = "is tested on single samples; to wait for a steady signal, use a band and hold_s"
                raise ProblemAt("experiment.reset.until", problem)
        for key, formula in formulae.items():
            try:
                formula.require_names(self.signals if key.startswith("experiment") else self.quantities)
            except InputError as error:
                raise ProblemAt(key, str(error)) from None
            if formula.rated_names and formula.rated_names <= {*self.results, *self.context}:
                raise ProblemAt(key, "a result or the context is one number for a trial, and has no rate")
        aim = self.objective.formula
        if aim.outside_measures - {*self.results, *self.context} or not (aim.names or aim.uses_measures):
            problem = "must give one number for a trace; wrap it in integral(...) or the like"
            raise ProblemAt(f"objective.{self.objective.key}", problem)
        return self

    @model_validator(mode="after")
    def _lab_fits_the_rest(self) -> Self:
        taken = {*self.signals, *self.space.names}
        for section, name in [
            *(("results", n) for n in self.results),
            *(("context", n) for n in self.context),
        ]:
            if name in taken:
                raise ProblemAt(f"{section}.{name}", f"'{name}' is taken; rename one")
            if self.tunes_loop:
                raise ProblemAt(section, "[loop] tunes from the traces alone; state a [controller] for this")
            taken.add(name)
        for name in self.sampled:
            if name not in self.outputs or self.tunes_loop:
                raise ProblemAt(f"signals.{name}.sampled", "a set-point, or a signal of [loop], has no gaps")
        if self.results and self.experiment.replicates > 1:
            problem = "must be 1, as each batch has its own results; labtuner validate repeats a tuning"
            raise ProblemAt("experiment.replicates", problem)
        for name, result in self.results.items():
            for other in sorted(parse(result.equals or "0").names & self.results.keys()):
                raise ProblemAt(f"results.{name}.equals", f"'{other}' is a result; use the model's states")
        return self

    @model_validator(mode="after")
    def _manual_rig_records_nothing(self) -> Self:
        if not self.rig.is_manual:
            return self
        for name in sorted(self.scored_names & {*self.signals} - {*self.sampled}):
            problem = "a manual rig records no signal; make it a result, or add sampled = true and tell it"
            raise ProblemAt(f"signals.{name}", problem)
        if self.learns_model:
            raise ProblemAt("rig.driver", "learnt_mpc runs inside labtuner, so it needs a link to the plant")
        return self

    @model_validator(mode="after")
    def _written_values_are_in_range(self) -> Self:
        written = [
            (f"experiment.setpoints.{name}", name, value)
            for name, schedule in self.experiment.setpoints.items()
            for _, value in schedule
        ]
        if self.experiment.reset:
            written += [(f"experiment.reset.set.{n}", n, v) for n, v in self.experiment.reset.set.items()]
        for key, name, value in written:
            if name not in self.signals:
                raise ProblemAt(key, f"is not in [signals]; {suggestion(name, self.signals)}")
            low, high = self.signals[name].range
            if not low <= value <= high:
                raise ProblemAt(key, f"{value:g} is outside the signal's range, {low:g} to {high:g}")
        for name in self.experiment.setpoints:
            if name in self.inputs:
                raise ProblemAt(f"experiment.setpoints.{name}", "is an input, which the controller drives")
            if self.hosted and name not in self.experiment.setpoints_at(0):
                raise ProblemAt(
                    f"experiment.setpoints.{name}", "has no value at time 0; begin with [0, value]"
                )
        return self

    @model_validator(mode="before")
    @classmethod
    def _take_defaults_for_learnt_mpc(cls, table: Any) -> Any:
        return with_learnt_defaults(table) if isinstance(table, dict) else table

    @model_validator(mode="before")
    @classmethod
    def _take_defaults_for_a_manual_rig(cls, table: Any) -> Any:
        return with_manual_defaults(table) if isinstance(table, dict) else table

    @model_validator(mode="before")
    @classmethod
    def _doubted_constants_are_listed(cls, table: Any) -> Any:
        controller = table.get("controller") if isinstance(table, dict) else None
        if (
            isinstance(controller, dict)
            and controller.get("kind") == "graybox_mpc"
            and not table.get("parameters")
        ):
            example = 'rate = { low = 10, high = 40, scale = "log" }'
            raise ProblemAt("parameters", f"list the model's constants that you doubt, as in {example}")
        return table

    @model_validator(mode="wrap")
    @classmethod
    def _take_defaults_from_loop(cls, table: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(table, dict) or not {"loop", "loops"} & table.keys():
            return validate(table)
        filled = with_defaults_of_loops(table) if "loops" in table else with_loop_defaults(table)
        study = validate(filled)
        supplied = {"experiment", "objective"} & (filled.keys() - table.keys())
        stated = table.get("signals", {})
        ranges = {
            f"{name}.range"
            for name in (
                tag_name(loop, role) for loop in study.loop_sections for role in (*UNITS_OF_PV, DISTURBANCE)
            )
            if name in study.signals and "range" not in stated.get(name, {})
        }
        study._supplied = frozenset(supplied | ranges)
        for name in study.rated_inputs if study.designs_experiments else ():
            problem = f"rate({name}) depends on the sample time, which [loop] chooses; state an [experiment]"
            raise ProblemAt(
                "objective" if name in study.objective.formula.rated_names else "constraints", problem
            )
        return study
