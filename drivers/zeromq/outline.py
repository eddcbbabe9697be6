"""The parts of a study on which a client and a server must agree, and a message for where they differ."""

import json
from dataclasses import replace
from typing import Any

from pydantic import BaseModel

from labtuner.study import Study
from labtuner.study.loop_section import LoopSection
from labtuner.study.space import Dimension

# The server runs the experiment from its own study. Where these differ, the log would describe
# another experiment than the one that ran, or promise a trip limit that nobody checks.
_SIGNAL_KEYS = {"unit", "range", "trip", "input", "safe", "stale_s"}
_EXPERIMENT_KEYS = {"sample_time_s", "steps", "setpoints", "reset"}
_LOOP_KEYS = {"step", "band", "bump"}
# These keep the message short enough to read.
_MOST_NAMED = 5
_SHOWN_CHARACTERS = 200


class Bounds(BaseModel):
    """The values that one parameter may take: `levels` if there are any, else all from `low` to `high`."""

    low: float
    high: float
    integer: bool
    levels: list[float]
    labels: list[str]

    @classmethod
    def of(cls, dimension: Dimension) -> "Bounds":
        if dimension.fixed is not None:
            dimension = replace(
                dimension, low=dimension.fixed, high=dimension.fixed, levels=(dimension.fixed,)
            )
        return cls(
            low=dimension.low,
            high=dimension.high,
            integer=dimension.integer,
            levels=list(dimension.levels),
            labels=list(dimension.labels),
        )

    def covers(self, other: "Bounds") -> bool:
        """Whether these bounds allow every value that `other` allows."""
        if self.labels != other.labels:
            return False
        if other.levels:
            allowed = Dimension("", "", self.low, self.high, integer=self.integer, levels=tuple(self.levels))
            return not any(allowed.problem(level) for level in other.levels)
        inside = self.low <= other.low and other.high <= self.high
        return inside and not self.levels and (other.integer or not self.integer)

    def __str__(self) -> str:
        if self.labels and len(self.levels) == 1:
            return f"held at number {self.levels[0]:g} of {self.labels}"
        if self.levels:
            return f"one of {self.labels or self.levels}"
        return f"{'a whole number ' if self.integer else ''}from {self.low:g} to {self.high:g}"


class Outline(BaseModel):
    """The shared parts of one study, in the form in which the reply to `hello` carries them."""

    parameters: dict[str, Bounds]
    signals: dict[str, dict[str, Any]]
    experiment: dict[str, Any]
    controller: dict[str, Any] | None
    loop: dict[str, Any] = {}
    """The limits that [loop] puts on an experiment. Older servers leave it out."""
    loops: dict[str, dict[str, Any]] = {}
    """The same for each of [loops], with its master."""

    @classmethod
    def of(cls, study: Study) -> "Outline":
        controller = None
        if study.controller is not None:
            # A model file may lie elsewhere on the other computer.
            options = {
                k: v for k, v in study.controller.options.items() if not str(v).lower().endswith(".py")
            }
            # Older servers do not know this option, and a log that was made with one of them has it.
            options.pop("defaults", None)
            file = study.controller_file
            controller = {"kind": file.name if file else study.controller.kind, **options}
        # Older versions do not know this key, and must still agree with a study that leaves it out.
        unstated = None if study.experiment.resets_under_original else {"reset": {"tuning"}}
        outline = cls(
            parameters={each.name: Bounds.of(each) for each in study.space.dimensions},
            signals={
                # Likewise for these.
                name: each.model_dump(include=_SIGNAL_KEYS)
                | each.model_dump(include={"sampled", "max_rate"}, exclude_defaults=True)
                for name, each in study.signals.items()
            },
            experiment=study.experiment.model_dump(include=_EXPERIMENT_KEYS, exclude=unstated),
            controller=controller,
            loop=_limits(study.loop) if study.loop and study.loop.band else {},
            loops={name: _limits(each) for name, each in study.loops.items()},
        )
        # Through JSON, so that ours is compared in the form in which theirs arrives.
        return cls.model_validate_json(outline.model_dump_json())

    def unknown_to(self, served: "Outline") -> str:
        """What this study has that an older server would ignore in a plan, unless that server has it too."""
        if self.loops and not served.loops:
            return "[loops]"
        return "operating_points" * ("operating_points" in self.loop.keys() - served.loop.keys())

    def differences(self, served: "Outline") -> str:
        """Why this study cannot run on that server, or nothing if it can. Its bounds may be narrower."""
        found = _absent("parameter", self.parameters, served.parameters)
        found += _absent("signal", self.signals, served.signals)
        for name, bounds in self.parameters.items():
            if name in served.parameters and not served.parameters[name].covers(bounds):
                found.append(f"parameter {name} is {bounds} here and {served.parameters[name]} on the server")
        for name, signal in self.signals.items():
            found += _unequal(f"signals.{name}", signal, served.signals.get(name, signal))
        found += _unequal("loop", self.loop, served.loop)
        for name, loop in self.loops.items():
            found += _unequal(f"loops.{name}", loop, served.loops.get(name, loop))
        found += _unequal("experiment", self.experiment, served.experiment)
        if self.controller is not None and served.controller is not None:
            found += _unequal("controller", self.controller, served.controller)
        more = [f"and {len(found) - _MOST_NAMED} more"] if len(found) > _MOST_NAMED else []
        return "; ".join(found[:_MOST_NAMED] + more)


def _limits(loop: LoopSection) -> dict[str, Any]:
    """Older versions do not know the last two keys, and must still agree with a study that lacks them."""
    newer = loop.model_dump(include={"master", "operating_points"})
    return loop.model_dump(include=_LOOP_KEYS) | {key: value for key, value in newer.items() if value}


def _absent(kind: str, ours: dict[str, Any], theirs: dict[str, Any]) -> list[str]:
    sides = (
        ("the server has no", [name for name in ours if name not in theirs]),
        ("only the server has the", [name for name in theirs if name not in ours]),
    )
    return [f"{words} {kind} {', '.join(names)}" for words, names in sides if names]


def _unequal(section: str, ours: dict[str, Any], theirs: dict[str, Any]) -> list[str]:
    return [
        f"{section}.{key} is {_shown(ours.get(key))} here and {_shown(theirs.get(key))} on the server"
        for key in {**ours, **theirs}
        if ours.get(key) != theirs.get(key)
    ]


def _shown(value: Any) -> str:
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)[:_SHOWN_CHARACTERS]
