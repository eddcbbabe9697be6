"""Going through the window's guides as a user does, and a served PLC to point them at."""

from contextlib import contextmanager

from labtuner.drivers.modbus.register_server import RegisterServer
from modbus_bench import serving
from PyQt5.QtCore import Qt
from PyQt5.QtTest import QTest
from PyQt5.QtWidgets import QComboBox, QLineEdit
from window_bench import dialog, go_to, press, type_into, until


@contextmanager
def served(study):
    """The study's simulated plant as bare Modbus registers. Yields its host and port."""
    with serving(RegisterServer(study, "modbus://127.0.0.1:0")) as server:
        yield server.url.removeprefix("modbus://")


class User:
    """Counts its `entries`: each field that it types in, and each choice that it makes in a list."""

    def __init__(self, window, task):
        self.window, self.entries = window, 0
        go_to(window, "Home")
        (button,) = [each for each in window.home.tasks if each.accessibleName() == task]
        QTest.mouseClick(button, Qt.LeftButton)
        QTest.qWait(1)
        self.page = window.guides.currentWidget()

    def enter(self, field, text):
        """`field` is a widget, or the dotted key of one in the step's form."""
        field = self.page.form.editors[field] if isinstance(field, str) else field
        self.entries += 1
        if isinstance(field, QComboBox) and not field.isEditable():
            at = field.findText(text, Qt.MatchStartsWith)
            assert at >= 0 and field.isVisible(), f"no list offers {text!r}"
            field.setCurrentIndex(at)
        elif isinstance(field, QLineEdit | QComboBox):
            type_into(field, text)
        else:
            for line, part in zip(field.findChildren(QLineEdit), text.split(" to "), strict=True):
                type_into(line, part)
        QTest.qWait(1)

    def add_row(self, table, noun, name):
        before = set(self.page.form.editors)
        press(self.page, f"Add {noun}")
        QTest.qWait(1)
        (key,) = [key for key in set(self.page.form.editors) - before if key.endswith(":name")]
        self.rename(key.removesuffix(":name"), name)
        assert self.window.session.draft.has(f"{table}.{name}")

    def rename(self, key, name):
        field = self.page.form.editors[f"{key}:name"]
        self.enter(field, name)
        field.editingFinished.emit()
        QTest.qWait(1)

    def choose_file(self, title, path):
        chooser = dialog(self.window, title)
        type_into(chooser.findChild(QLineEdit, "fileNameEdit"), str(path))
        chooser.accept()
        QTest.qWait(1)

    def connect(self, address):
        self.enter(self.page.address.address, address)
        press(self.page, "Connect")
        until(lambda: self.page.at == 1, 60)

    def skip_to(self, title):
        """Press Next until the step has this title."""
        while self.page.step.form.title != title:
            self.go_on()

    def name_loop(self, at, name):
        field = self.page.form.loops.names[at]
        self.enter(field, name)
        field.editingFinished.emit()
        QTest.qWait(1)

    def tag(self, name, place):
        self.enter(next(iter(self.page.tags.fields[name].values())), place)

    def reads(self, name):
        """The number that is shown beside a tag, if it looks right."""
        mark, _, number = self.page.tags.values[name].text().partition(" ")
        return float(number) if mark == "●" else None

    def go_on(self):
        assert self.page.next.isEnabled(), self.page.message.text() + self.page.problem.text()
        press(self.page, "Next")
        QTest.qWait(1)
