"""A row of fields for each tag that a study needs, with the value that the tag reads now."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, get_args

from PyQt5.QtCore import Qt, pyqtSignal
from PyQt5.QtWidgets import QComboBox, QGridLayout, QLineEdit, QWidget

from labtuner.rig import Reading
from labtuner.study.rig_section import TagType

from ..backend.draft import Draft
from ..widgets import formatting
from ..widgets.basic import Label, set_tone, tooltip
from .combo_box import LABEL_DIGITS, ComboBoxWithoutWheel
from .field_text import from_text, to_text
from .links import link_of

# Most PLCs keep a PID's numbers as REALs, and its mode as an INT.
_USUAL_TYPE, _STATE_TYPE = "float32", "int16"
# Input registers are 30001 or 300001 and up in a Modicon tag list, and holding registers 40001 or 400001.
_MODICON = (range(30_001, 50_000), range(300_001, 365_537), range(400_001, 465_537))


@dataclass(frozen=True)
class TagRow:
    name: str
    label: str
    hint: str = ""
    if_empty: str = ""
    """What it means to leave the row empty. Without this text the tag is needed."""
    is_state: bool = False
    """Whether it is a whole number or a bit, as a mode is."""


class TagTable(QWidget):
    edited = pyqtSignal()

    def __init__(self, draft: Draft, rows: Sequence[TagRow]) -> None:
        super().__init__()
        self._draft, self._link = draft, link_of(draft)
        self.fields: dict[str, dict[str, QLineEdit | QComboBox]] = {}
        """By a tag's name, and then by its key."""
        self.values: dict[str, Label] = {}
        grid, digit = QGridLayout(self), self.fontMetrics().horizontalAdvance("0")
        grid.setContentsMargins(2, 0, 2, 0)
        grid.setSpacing(5)
        where, registers = self._link.tag_key, self._link.tag_key == "address"
        titles = {where: "Register" if registers else "Tag"}
        titles |= {"table": "Table"} if registers else {}
        titles |= {"type": "Type"} if self._link.typed else {}
        titles |= {"scale": "Scale"}
        self._headings = {key: Label(title, "muted") for key, title in titles.items()}
        self._headings["scale"].setToolTip(tooltip("The value is the PLC's number times this"))
        now = Label("Reads now", "muted")
        now.setAlignment(Qt.AlignmentFlag.AlignRight)
        now.setMinimumWidth(11 * digit)
        for place, heading in enumerate([*self._headings.values(), now], 1):
            grid.addWidget(heading, 0, place)
        grid.setColumnStretch(1, 1)
        grid.setColumnMinimumWidth(0, LABEL_DIGITS * digit + 7)
        for at, tag in enumerate(rows, 1):
            label, value = Label(tag.label), Label(emphasis="strong")
            label.setToolTip(tooltip(tag.hint))
            value.setAlignment(Qt.AlignmentFlag.AlignRight)
            value.setAlignment(value.alignment() | Qt.AlignmentFlag.AlignVCenter)
            value.setAccessibleName(f"{tag.label} reads")
            fields = self.fields[tag.name] = {
                key: self._field(tag, key, title) for key, title in titles.items()
            }
            fields["scale"].setFixedWidth(7 * digit)
            fields[where].setMinimumWidth(11 * digit)
            self.values[tag.name] = value
            for place, widget in enumerate([label, *fields.values(), value]):
                grid.addWidget(widget, at, place)
        # Tab goes down the addresses, which are all that most tags need.
        places = [fields[where] for fields in self.fields.values()]
        for first, second in pairwise(places):
            self.setTabOrder(first, second)
        if places:
            self.setFocusProxy(places[0])

    def show_readings(self, readings: Mapping[str, Reading]) -> None:
        for name, label in self.values.items():
            reading, entered = readings.get(name), self._draft.get(f"rig.tags.{name}") is not None
            if reading is None or not entered:
                label.setText("…" if entered else "")
                set_tone(label, "muted")
            else:
                label.setText(f"{'△' if reading.problem else '●'} {formatting.number(reading.value)}")
                label.setToolTip(tooltip(reading.problem or reading.raw))
                set_tone(label, "bad" if reading.problem else "good")
        if "table" in self._headings:
            # A Modicon address names its table.
            for widget in (self._headings["table"], *(fields["table"] for fields in self.fields.values())):
                widget.setHidden(self._draft.get("rig.numbering") == "modicon")

    def _field(self, tag: TagRow, key: str, title: str) -> QLineEdit | QComboBox:
        value = self._draft.get(f"rig.tags.{tag.name}.{key}")
        field: QLineEdit | QComboBox
        if key in ("table", "type"):
            field = ComboBoxWithoutWheel()
            usual = (_STATE_TYPE if tag.is_state else _USUAL_TYPE) * (self._link.tag_key == "address")
            tables = ["holding", "input", *["coil", "discrete"] * tag.is_state]
            choices = tables if key == "table" else [usual, *get_args(TagType)]
            for choice in dict.fromkeys([*choices, *filter(None, [value])]):
                field.addItem(str(choice) or "by address", choice)
            field.setCurrentIndex(max(field.findData(value), 0))
            field.currentIndexChanged.connect(partial(self._edit, tag.name))
        else:
            field = QLineEdit(to_text("value", value))
            example = f"e.g. {self._link.tag_example}" * (not self.fields and bool(self._link.tag_example))
            field.setPlaceholderText("1" if key == "scale" else tag.if_empty or example)
            field.setToolTip(tooltip(tag.hint if key != "scale" else ""))
            field.textChanged.connect(partial(self._edit, tag.name))
        field.setAccessibleName(f"{tag.label}: {title}")
        return field

    def _edit(self, name: str, *_: object) -> None:
        draft, key = self._draft, f"rig.tags.{name}"
        tag: dict[str, Any] = dict(draft.get(key) or {})
        for each, field in self.fields[name].items():
            if isinstance(field, QComboBox):
                tag[each] = field.currentData() or None
            else:
                tag[each] = from_text("text" if each == "node" else "value", field.text())
        tags = {**(draft.get("rig.tags") or {}), name: tag}
        numbering = draft.get("rig.numbering")
        if self._link.tag_key == "address" and tag["address"] != draft.get(f"{key}.address"):
            modicon = [
                _is_modicon(each["address"]) for each in tags.values() if each.get("address") is not None
            ]
            if modicon and all(modicon) and numbering is None:
                numbering = "modicon"
            elif _is_modicon(draft.get(f"{key}.address")) and not any(modicon) and numbering == "modicon":
                numbering = None
        if numbering == "modicon" or tag.get("table") == "holding":
            tag["table"] = None
        stated = {each: value for each, value in tag.items() if value is not None}
        draft.change({key: stated if self._link.tag_key in stated else None, "rig.numbering": numbering})
        self.edited.emit()


def _is_modicon(address: object) -> bool:
    return isinstance(address, int) and any(address in span for span in _MODICON)
