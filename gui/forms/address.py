"""The kind of link and the device's address, as two fields that make one URL."""

from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QGridLayout, QLineEdit, QWidget

from ..backend.draft import Draft
from ..backend.draft_loops import MODE, loops_in
from ..widgets.basic import Label
from .combo_box import FIELD_DIGITS, LABEL_DIGITS, ComboBoxWithoutWheel
from .links import link_of, links, scheme_of
from .parts import names_in

_SIMULATOR = "sim"
_OF_TAGS = ("rig.mode", "rig.automatic", "rig.heartbeat", "rig.numbering", "rig.byte_order")


class AddressEditor(QWidget):
    edited = pyqtSignal()

    def __init__(self, draft: Draft, offer_simulator: bool) -> None:
        super().__init__()
        self._draft = draft
        titles = {scheme: link.title for scheme, link in links().items()}
        titles |= {_SIMULATOR: "None: a simulated plant"} if offer_simulator else {}
        self._schemes = list(titles)
        self.link, self.address = ComboBoxWithoutWheel(), QLineEdit()
        self._label, self._hint = Label("Address"), Label(tone="muted", wrap=True)
        self.link.addItems(titles.values())
        self.link.setAccessibleName("Link")
        self.address.setAccessibleName("Address")
        scheme = _SIMULATOR if draft.get("rig.driver") == "sim" else scheme_of(draft)
        url = str(draft.get("rig.url") or "")
        self.link.setCurrentIndex(self._schemes.index(scheme) if scheme in titles else 0)
        self.address.setText(url.partition("://")[2] if scheme in titles else url)
        self.link.currentIndexChanged.connect(self._edit)
        self.address.textChanged.connect(self._edit)
        grid = QGridLayout(self)
        grid.setContentsMargins(2, 0, 2, 0)
        grid.setHorizontalSpacing(12)
        digit = self.fontMetrics().horizontalAdvance("0")
        grid.setColumnMinimumWidth(0, LABEL_DIGITS * digit)
        grid.setColumnStretch(1, FIELD_DIGITS)
        grid.setColumnStretch(2, 1)
        for at, pair in enumerate([(Label("Link"), self.link), (self._label, self.address)]):
            pair[1].setMaximumWidth(FIELD_DIGITS * digit)
            for place, widget in enumerate(pair):
                grid.addWidget(widget, at, place)
        grid.addWidget(self._hint, 2, 1)
        self.setFocusProxy(self.address)
        self._explain()

    def _edit(self) -> None:
        scheme, separator, rest = self.address.text().strip().partition("://")
        if separator and scheme.lower() in links():
            # A whole URL has been typed or pasted. Each of these two calls comes back here.
            self.address.setText(rest)
            self.link.setCurrentIndex(self._schemes.index(scheme.lower()))
            return
        draft, scheme = self._draft, self._schemes[self.link.currentIndex()]
        if scheme == _SIMULATOR:
            draft.change({"rig.driver": "sim", "rig.url": None, "rig.speed": "max"})
        else:
            link = links()[scheme]
            changes: dict[str, str | None] = {
                "rig.driver": link.driver,
                "rig.url": f"{scheme}://{self.address.text().strip()}",
            }
            if draft.get("rig.driver") == "sim":
                changes |= dict.fromkeys(["rig.speed", "rig.plant"])
            # Tags of one protocol mean nothing in another.
            before, after = (f"tags {each.driver} {each.tag_example}" for each in (link_of(draft), link))
            if before != after:
                modes = [loop.key(key) for loop in loops_in(draft) for key in (MODE, "automatic")]
                tags = [f"rig.tags.{name}" for name in names_in(draft, "rig.tags")]
                draft.set_aside(before, [*tags, *modes, *_OF_TAGS])
                for table in ("rig", *(loop.table for loop in loops_in(draft))):
                    draft.bring_back(after, table)
            draft.change(changes)
        self._explain()
        self.edited.emit()

    def _explain(self) -> None:
        link = links().get(self._schemes[self.link.currentIndex()])
        for widget in (self._label, self.address, self._hint):
            widget.setHidden(link is None)
        if link is not None:
            self.address.setPlaceholderText(f"such as {link.example}")
            self._hint.setText(link.hint)
