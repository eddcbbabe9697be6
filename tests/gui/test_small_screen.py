"""The window on a screen of 1024 × 768, and on one of 1366 × 768 at 150%, which Qt sees as 910 × 512."""

import pytest
from guide_bench import User
from PyQt5.QtCore import QPoint, QSize
from PyQt5.QtGui import QFont
from PyQt5.QtTest import QTest
from window_bench import go_to

# The smaller of the two, less a title bar.
ROOM = QSize(910, 480)


@pytest.fixture(autouse=True)
def _usual_font(qapp):
    """Nine points at 96 dots an inch, as on Windows."""
    before, font = qapp.font(), QFont(qapp.font())
    font.setPointSizeF(9 * 96 / qapp.primaryScreen().logicalDotsPerInch())
    use_font(qapp, font)
    yield
    use_font(qapp, before)


def use_font(application, font):
    application.setFont(font)
    application.setProperty("labtuner_dark", None)  # So that the next window makes the style sheet anew.


def fits(window):
    window.resize(ROOM)
    QTest.qWait(5)
    return window.minimumSizeHint().expandedTo(ROOM) == ROOM == window.size()


def in_view(widget):
    window = widget.window()
    corners = (widget.mapTo(window, QPoint()), widget.mapTo(window, widget.rect().bottomRight()))
    return widget.isVisible() and all(map(window.rect().contains, corners))


def test_every_page_fits_with_start_and_stop_in_view(open_window, finished_log):
    window = open_window(log=finished_log)
    # The Model page counts too, but showing it would load TensorFlow.
    for page in ("Home", "Set up", "Run", "Result", "Events"):
        go_to(window, page)
        assert fits(window), (page, window.minimumSizeHint())
        assert in_view(window.controls.start) and in_view(window.controls.stop)


def test_the_lab_page_fits_with_its_buttons_in_view(open_window, waiting_log):
    window = open_window(log=waiting_log)
    assert fits(window), window.minimumSizeHint()
    assert all(map(in_view, (window.lab.trial.save, window.lab.next.go_on, window.waiting.enter)))


@pytest.mark.parametrize("task", ["Tune a loop", "Tune from a recording", "Tune an MPC or my own controller"])
def test_every_step_of_a_guide_fits(open_window, task):
    window = open_window()
    page = User(window, task).page
    for at in range(8):
        page.go_to(at)
        assert fits(window), (at, window.minimumSizeHint())
        assert in_view(page.next)
        if getattr(page, "tags", None):
            assert page.form.horizontalScrollBar().maximum() == 0, "the tags' values are out of view"
