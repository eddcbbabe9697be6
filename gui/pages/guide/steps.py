"""What a guide is declared with, and how far a study has come in it."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from labtuner.errors import StudyError
from labtuner.study import Study
from labtuner.study.fields import validated

from ...backend.draft import Draft, value_at
from ...backend.draft_loops import DraftLoop
from ...forms.model_names import Rows
from ...forms.parts import Form, Group
from ...forms.rig import rig_fields
from ...forms.tag_table import TagRow
from ...forms.view import nearest_key

Table = dict[str, Any]

_ACCESS_KEYS = tuple(
    f"rig.{key}" for key in ("unit_id", "username", "password_env", "certificate", "secret_key", "server_key")
)


class NamesFromModel(NamedTuple):
    """The arguments of a `ModelNames`."""

    table: str
    question: str
    rows_of: Callable[[Mapping[str, Any]], Rows]


@dataclass(frozen=True)
class Step:
    form: Form
    needs: Callable[[Draft], list[str]] = lambda _: []
    """What has yet to be entered in the form, as the step calls it."""
    note: Callable[[Draft, Mapping[str, float]], str] = lambda *_: ""
    """What the entries come to, given the values that the tags read now."""
    has_address: bool = False
    tags: Callable[[Draft], Sequence[TagRow]] | None = None
    names: NamesFromModel | None = None
    wide: bool = False
    """Whether it needs the room that the live trend otherwise takes."""
    more_keys: Callable[[Draft], Sequence[str]] = lambda _: ()
    """Beside those of the form: the keys whose mistakes are shown here."""
    mistake: Callable[[Draft], StudyError | None] = lambda _: None
    """One that the step can explain better than the study's own check, or that the study allows."""
    loop: DraftLoop | None = None
    """The loop that it is about. Steps of one title follow each other, one for each loop."""

    @property
    def name(self) -> str:
        return f"{self.form.title} of {self.loop.name}" if self.loop and self.loop.name else self.form.title

    def missing(self, draft: Draft) -> list[str]:
        """What has yet to be entered."""
        tags = {
            f"rig.tags.{t.name}": t.label for t in (self.tags(draft) if self.tags else ()) if not t.if_empty
        }
        lacks_address = self.has_address and str(draft.get("rig.url")).endswith("://")
        return ["Address"] * lacks_address + lacking(draft, tags) + self.needs(draft)


@dataclass(frozen=True)
class Guide:
    title: str
    steps: Callable[[Draft], Sequence[Step]]
    """It gives the same objects for as long as the study needs the same steps."""
    stand_ins: Callable[[Draft], Table] = lambda _: {}
    """Harmless values, by dotted key, with which a study that lacks them is checked. They are never run."""
    follow: Callable[[Draft, Table], None] = lambda *_: None
    """Makes the changes that follow from an edit. It gets the draft, and its tables before the edit."""
    offers_simulator: bool = False

    def steps_for(self, draft: Draft) -> list[Step]:
        return [step for step in self.steps(draft) if step.form.visible_if(draft)]

    def completed(self, draft: Draft) -> Table:
        """The study's tables, with a stand-in for each value that is still to come."""
        table = copy.deepcopy(draft.table or {})
        for key, value in self.stand_ins(draft).items():
            *parents, last = key.split(".")
            place: Any = table
            for parent in parents:
                place = place.setdefault(parent, {}) if isinstance(place, dict) else None
            if isinstance(place, dict) and place.get(last) in (None, "", {}):
                place[last] = value
        return table

    def check(self, draft: Draft) -> tuple[Study | None, StudyError | None]:
        """The completed study, and the first mistake in what has been entered.

        `draft.error` may hide that mistake behind something that has yet to be entered.
        """
        if draft.study is not None or draft.table is None:
            return draft.study, draft.error
        try:
            return validated(Study, self.completed(draft)), None
        except StudyError as error:
            return None, error

    def step_at_fault(self, draft: Draft, error: StudyError) -> Step:
        """The last step answers for any key that no other has."""
        steps = self.steps_for(draft)
        owners = {key: step for step in steps for key in (*step.form.keys, *step.more_keys(draft))}
        return owners.get(nearest_key(error.key, owners) or "", steps[-1])


def lacking(draft: Draft, labels: Mapping[str, str]) -> list[str]:
    """The labels of those of the dotted keys that have no value yet."""
    return [label for key, label in labels.items() if draft.get(key) in (None, "")]


def changed(draft: Draft, before: Table, key: str) -> bool:
    return bool(draft.get(key) != value_at(before, key))


def uses_tags(draft: Draft) -> bool:
    return bool(draft.get("rig.driver") == "tags")


def address_of(draft: Draft) -> list[object]:
    """All that says which device is asked, and as whom."""
    return [draft.get(key) for key in ("rig.url", *_ACCESS_KEYS)]


def address_step(introduction: str) -> Step:
    speed = replace(*rig_fields("rig.speed"), hint="Only for a simulated PLC that runs faster.")
    parts = [
        Group("", rig_fields("rig.plant")),
        Group(
            "Only if needed",
            [*rig_fields(*_ACCESS_KEYS), speed],
            lambda draft: draft.get("rig.driver") != "sim",
        ),
    ]
    return Step(
        Form("Address", ("rig",), introduction, parts),
        lambda draft: lacking(draft, {"rig.plant": "Plant"} if draft.get("rig.driver") == "sim" else {}),
        has_address=True,
    )


def tags_step(rows: Callable[[Draft], Sequence[TagRow]]) -> Step:
    introduction = "Say where the PLC keeps each number, and compare what it reads with your HMI."
    keys = ("rig.numbering", "rig.byte_order")
    form = Form("Tags", ("rig.tags", *keys), introduction, [Group("", rig_fields(*keys))], uses_tags)
    return Step(form, tags=rows)
