"""What kind of loop it is, in plant words, and the fields for the aim that follows from that."""

from dataclasses import dataclass

from ..backend.draft import Draft
from ..backend.draft_loops import KIND, DraftLoop
from .parts import Derived, Field

_USUAL_AIM = "load"
_AIMS = {
    "load": "Hold PV at SP when the load changes",
    "setpoint": "Follow changes of SP",
    "smooth": "Move OP gently, and let PV swing",
}
_KEYS_OF_AIMS = {"setpoint": ("overshoot",), "smooth": ("load", "swing")}


@dataclass(frozen=True)
class LoopKind:
    title: str
    advice: str = ""
    aim: str = _USUAL_AIM
    takes_derivative: bool = True


_HOLDS = "It is tuned to stay at its set-point when the load changes."
KINDS = {
    "": LoopKind("Choose…"),
    "flow": LoopKind(
        "A flow", f"{_HOLDS} A flow is fast and noisy, so it gets a PI.", takes_derivative=False
    ),
    "pressure": LoopKind("A pressure", _HOLDS),
    "temperature": LoopKind("A temperature", _HOLDS),
    "level": LoopKind("A level, held tightly", _HOLDS),
    "surge_tank": LoopKind(
        "The level of a surge tank",
        "It gets the gentlest PI that keeps the level within a swing that you allow.",
        "smooth",
        takes_derivative=False,
    ),
    "other": LoopKind("Something else", _HOLDS),
}


def kind_of(draft: Draft, loop: DraftLoop) -> str:
    """The study holds only what follows from the kind, so that of a saved loop shows only in its aim."""
    by_aim = "surge_tank" if _aim(draft, loop) == KINDS["surge_tank"].aim else ""
    return str(draft.aside.get(KIND, {}).get(loop.table, by_aim))


def set_kind(draft: Draft, loop: DraftLoop, kind: str) -> None:
    """An aim that the user has chosen instead of the earlier kind's stays."""
    old, new, derivative = KINDS[kind_of(draft, loop)], KINDS[kind], loop.key("derivative")
    draft.aside.setdefault(KIND, {})[loop.table] = kind
    if _aim(draft, loop) == old.aim:
        _set_aim(draft, loop, new.aim)
    if old.takes_derivative and not new.takes_derivative:
        draft.set_aside("derivative", [derivative])
        draft.change({derivative: False})
    elif new.takes_derivative and not old.takes_derivative and draft.get(derivative) is False:
        draft.change({derivative: None})
        draft.bring_back("derivative", derivative)


def kind_in_words(draft: Draft, loop: DraftLoop) -> str:
    """Nothing once the user has chosen otherwise."""
    kind = KINDS[kind_of(draft, loop)]
    is_pi = draft.get(loop.key("derivative")) is False
    return kind.advice if _aim(draft, loop) == kind.aim and (kind.takes_derivative or is_pi) else ""


def kind_field(loop: DraftLoop) -> Field:
    return Field(
        loop.key(KIND),
        "It controls",
        "This gives the aim.",
        "choice",
        choices={name: kind.title for name, kind in KINDS.items()},
        derived=Derived(lambda d, _: kind_of(d, loop), lambda d, _, kind: set_kind(d, loop, kind or "")),
    )


def aim_fields(loop: DraftLoop) -> list[Field]:
    def figure(key: str, label: str, hint: str, unit: str = "") -> Field:
        def is_asked(draft: Draft) -> bool:
            limits_a_load = key == "load" and draft.has("constraints")
            return (
                limits_a_load or draft.has(loop.key(key)) or loop.key(key) in keys_that_aim_needs(draft, loop)
            )

        return Field(loop.key(key), label, hint, unit=unit, visible_if=is_asked)

    return [
        Field(
            loop.key("aim"),
            "Tune it to",
            "",
            "choice",
            choices=_AIMS,
            derived=Derived(lambda d, _: d.get(loop.key("aim")), lambda d, _, aim: _set_aim(d, loop, aim)),
        ),
        figure("overshoot", "Overshoot", "The most, after a set-point step.", "%"),
        figure("load", "Largest load step", "In OP's unit: how far OP must move to make up for it."),
        figure("swing", "Allowed swing", "How far PV may then go from SP, in PV's unit."),
    ]


def keys_that_aim_needs(draft: Draft, loop: DraftLoop) -> list[str]:
    return [loop.key(key) for key in _KEYS_OF_AIMS.get(_aim(draft, loop), ())]


def _aim(draft: Draft, loop: DraftLoop) -> str:
    return str(draft.get(loop.key("aim")) or _USUAL_AIM).strip().lower()


def _set_aim(draft: Draft, loop: DraftLoop, aim: str) -> None:
    for other, keys in _KEYS_OF_AIMS.items():
        draft.set_aside(f"aim {other}", map(loop.key, keys) if other != aim else ())
    draft.change({loop.key("aim"): None if aim == _USUAL_AIM else aim})
    draft.bring_back(f"aim {aim}", loop.table)
