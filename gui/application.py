"""The Qt application around the window: scaling, signals, and exceptions that nobody expected."""

import gc
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType

from PyQt5.QtCore import Qt, QTimer, QtMsgType, qInstallMessageHandler
from PyQt5.QtWidgets import QApplication
from pyqtgraph.util.garbage_collector import GarbageCollector

from labtuner.study import Study
from labtuner.system.interrupts import stopping_on_signals
from labtuner.system.output import background_output

from .backend.draft import Draft
from .backend.preferences import Preferences
from .backend.signals import watching_signals
from .window import Window

# A judgement: Ctrl-C seems immediate, and an idle window uses next to no processor time.
_SIGNAL_CHECK_MS = 100
# A tenth of Python's default. Painting calls Python hundreds of times, and while a background thread reads
# the log, each call may have to wait this long.
_THREAD_SWITCH_S = 0.0005


def application() -> QApplication:
    """The process's one QApplication. The first call makes it, with scaling for high-resolution screens."""
    if isinstance(running := QApplication.instance(), QApplication):
        return running
    QApplication.setAttribute(Qt.ApplicationAttribute.AA_EnableHighDpiScaling)
    QApplication.setAttribute(Qt.ApplicationAttribute.AA_UseHighDpiPixmaps)
    QApplication.setHighDpiScaleFactorRoundingPolicy(Qt.HighDpiScaleFactorRoundingPolicy.PassThrough)
    created = QApplication(["labtuner"])
    created.setApplicationName("labtuner")
    return created


def run_window(study: Study | None, log: Path | None, existing: bool, start: bool) -> int:
    """Show the window until it is closed, and return the command's exit status.

    `existing` says that `log` is to be opened, not made. `start` presses Start as soon as that is possible.
    """
    qt = application()
    draft = Draft.of(study, saved=not existing) if study else Draft.load("cstr")
    window = Window(Preferences(), draft)
    session = window.session
    if draft.saved:
        session.preferences.add_recent(draft.path)
    if log is not None and existing:
        session.open_log(log)
    else:
        session.set_up(draft, log)
        window.show_page("Guide" if draft.opens_in_its_guide and not start else "Run" if study else "Home")

    def start_once() -> None:
        if session.idle:
            session.changed.disconnect(start_once)
            window.commands.start.trigger()

    if start:
        session.changed.connect(start_once)
        QTimer.singleShot(0, session.changed.emit)
    with stopping_safely(window):
        window.show()
        qt.exec()
    has_fault = session.last_job == "run" and session.snapshot and session.snapshot.summary.fault
    return 1 if session.unrestored else session.exit_status or int(bool(has_fault))


@contextmanager
def stopping_safely(window: Window) -> Iterator[None]:
    """Inside this context, a signal or a bug stops the campaign and restores the plant.

    A blocked terminal holds up neither.
    On leaving the context, all the window's threads and processes have ended.
    """

    def unexpected(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        # Without a hook of ours, PyQt aborts the process.
        details = "".join(traceback.format_exception(kind, error, trace))
        print(details, end="", file=sys.stderr)
        window.report_bug(repr(error), details)

    def check_signals() -> None:
        if caught:
            caught.clear()
            window.leave()

    stop = window.session.stop_from_any_thread
    with (
        background_output(),
        _qt_messages_through_python(),
        stopping_on_signals(stop) as caught,
        watching_signals(stop),
        _tuned_for_painting(),
    ):
        hook, sys.excepthook = sys.excepthook, unexpected
        # The campaign has been told to stop by now. This closes the window too.
        signal_timer = QTimer()
        signal_timer.timeout.connect(check_signals)
        signal_timer.start(_SIGNAL_CHECK_MS)
        try:
            yield
        finally:
            signal_timer.stop()
            window.shut_down()
            sys.excepthook = hook


@contextmanager
def _qt_messages_through_python() -> Iterator[None]:
    """Qt writes its warnings straight to the terminal, so a blocked one would freeze the Stop button."""

    def show(kind: QtMsgType, _: object, text: str | None) -> None:
        # After a fatal message Qt aborts, before a queue could be emptied.
        print(text, file=sys.__stderr__ if kind == QtMsgType.QtFatalMsg else sys.stderr, flush=True)

    previous = qInstallMessageHandler(show)
    try:
        yield
    finally:
        qInstallMessageHandler(previous)


@contextmanager
def _tuned_for_painting() -> Iterator[None]:
    # Qt's objects must be garbage-collected in Qt's own thread. Freezing the objects that exist by now, most
    # of which belong to libraries, keeps each collection short.
    collector = GarbageCollector()
    gc.freeze()
    interval_s = sys.getswitchinterval()
    sys.setswitchinterval(_THREAD_SWITCH_S)
    try:
        yield
    finally:
        collector.timer.stop()
        sys.setswitchinterval(interval_s)
        gc.unfreeze()
        gc.enable()
