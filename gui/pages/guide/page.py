"""A guide that ends in a campaign. It edits the session's study, as the Set up page does."""

import copy
from functools import partial
from typing import Any

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QWidget

from labtuner.errors import StudyError

from ...backend.draft_loops import DraftLoop
from ...backend.session import Session
from ...backend.tag_watch import Subject, TagWatch
from ...commands.actions import Commands
from ...dialogs.base import close_dialogs
from ...dialogs.tag_browser import TagBrowser
from ...forms.address import AddressEditor
from ...forms.diagnosis import Diagnosis
from ...forms.model_names import ModelNames
from ...forms.parts import names_in
from ...forms.tag_table import TagTable
from ...forms.view import FormView, nearest_key
from ...widgets.basic import Label, Tabs, action_button, button, card, row, set_tone
from .frame import GuideFrame
from .live import LivePanel
from .loop_tags import changes_for_whole_block
from .steps import Guide, Step, Table, address_of, uses_tags

_SCROLL_BAR_PX = 20


class GuidePage(GuideFrame):
    """It reads the device while it is shown, from when the user presses Connect.

    An address is never tried as it is typed, because half of one may be that of another device.
    """

    def __init__(self, session: Session, commands: Commands, guide: Guide) -> None:
        super().__init__()
        self._session, self._commands, self._guide, self._draft = session, commands, guide, session.draft
        self._before: Table = copy.deepcopy(self._draft.table or {})
        self._connected_to: list[object] | None = None
        self._goes_on_once_connected = False
        self._remark = ""
        self._study, self._mistake = guide.check(self._draft)
        self.watch = watch = TagWatch(self)
        self.address: AddressEditor | None = None
        self.tags: TagTable | None = None
        self.names: ModelNames | None = None
        self.form, self.diagnosis, self.live = FormView(narrow=True), Diagnosis(), LivePanel(session, watch)
        self._introduction, self.note = Label(wrap=True), Label(wrap=True)
        self.problem = Label(tone="bad", wrap=True)
        self._browse = button("Browse…", self._open_browser, "Pick the tags from the device's own list", "go")
        self._test = action_button(commands.test_connection)
        self.loop_tabs = Tabs("The loop that this step is about")
        self.loop_tabs.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.loop_tabs.currentChanged.connect(lambda at: self.go_to(self._places_of_title()[at]))
        self.title.setText(guide.title)
        self.form.error_of = lambda _: self._mistake_beside_field()
        heading = row(self._introduction, self._browse, self._test, grow=self._introduction)
        fields = card(
            self.loop_tabs, heading, self.form, self.problem, self.diagnosis, grow=self.form, margin=12
        )
        body = row(fields, self.live)
        body.setStretch(0, 3)
        body.setStretch(1, 2)
        settings = button("All settings", partial(self.left.emit, "Set up"), "Edit the whole study in forms")
        self.lay_out(body, settings)
        self.form.edited.connect(self._edited)
        self.form.file_wanted.connect(commands.files.choose_code)
        self.diagnosis.accepted.connect(self._change)
        watch.changed.connect(self._take_readings)
        session.changed.connect(self._follow_session)

    @property
    def step(self) -> Step:
        return self._guide.steps_for(self._draft)[self.at]

    def go_to(self, at: int) -> None:
        close_dialogs(self)
        draft = self._draft
        self.at, self._goes_on_once_connected = min(at, len(self._guide.steps_for(draft)) - 1), False
        step, self._remark = self.step, ""
        self.address = AddressEditor(draft, self._guide.offers_simulator) if step.has_address else None
        self.tags = TagTable(draft, step.tags(draft)) if step.tags else None
        editors = [each for each in (self.address, self.tags) if each is not None]
        for each in editors:
            each.edited.connect(self._edited)
        self.names = step.names and ModelNames(draft, *step.names, self._commands.files.background)
        if self.names is not None:
            self.names.edited.connect(self.form.rebuild)
        self._watch_draft()
        self.form.build(step.form, draft, [*editors, *filter(None, [self.names])], [self.note])
        # On a small screen the trend gives way, so that the tags' values stay in view.
        self.form.setMinimumWidth(self.tags.minimumSizeHint().width() + _SCROLL_BAR_PX if self.tags else 0)
        self._introduction.setText(step.form.introduction)
        self._draw()
        fields = [self.form.loops, *filter(QWidget.isVisible, self.form.editors.values())]
        first: QWidget = next(filter(None, [*editors, *fields]), self)
        first.setFocus()

    def go_to_title(self, place: int) -> None:
        titles = [step.form.title for step in self._guide.steps_for(self._draft)]
        self.go_to(titles.index(list(dict.fromkeys(titles))[place]))

    def go_on(self) -> None:
        if self._must_connect():
            self.watch.stop()
            self._connected_to, self._goes_on_once_connected = address_of(self._draft), True
            self._watch_draft()
            self._draw()
        elif self.at < len(self._guide.steps_for(self._draft)) - 1:
            self.go_to(self.at + 1)
        else:
            self._commands.start.trigger()

    def shut_down(self) -> None:
        self.watch.stop()

    def showEvent(self, event: Any) -> None:
        """The study may have been edited in the forms, or have been refused at its start."""
        if not event.spontaneous():
            draft = self._draft = self._session.draft
            self._before, error = copy.deepcopy(draft.table or {}), draft.study and draft.error
            steps = self._guide.steps_for(draft)
            self.go_to(steps.index(self._guide.step_at_fault(draft, error)) if error else self.at)
            self.watch.get_ready()
            self._remark = self._session.outcome if not error else ""
            self._draw()

    def hideEvent(self, event: Any) -> None:
        if not event.spontaneous():
            close_dialogs(self)
            self.watch.stop()

    def _follow_session(self) -> None:
        """Saving to another folder replaces the draft."""
        if self.isVisible() and self._draft is not self._session.draft and self._session.draft.guide:
            self._draft = self._session.draft
            self._change({})

    def _places_of_title(self) -> list[int]:
        """Those of the steps that are called as the present one is: one for each loop."""
        steps = self._guide.steps_for(self._draft)
        return [at for at, step in enumerate(steps) if step.form.title == steps[self.at].form.title]

    def _must_connect(self) -> bool:
        return self.step.has_address and uses_tags(self._draft) and not self.watch.description

    def _edited(self) -> None:
        draft, self._remark = self._draft, ""
        self._guide.follow(draft, self._before)
        self._before = copy.deepcopy(draft.table or {})
        self.form.show_values()
        if self.names is not None:
            self.names.show_values()
        self._watch_draft()
        self._draw()
        self._session.changed.emit()

    def _change(self, changes: Table) -> None:
        """Take changes that come from the device, and are complete in themselves."""
        self._draft.change(changes)
        self._before = copy.deepcopy(self._draft.table or {})
        self.go_to(self.at)
        self._session.changed.emit()

    def _watch_draft(self) -> None:
        """Check the study as it now is, and read the tags that it now has."""
        draft, guide = self._draft, self._guide
        self._study, self._mistake = guide.check(draft)
        if not uses_tags(draft) or address_of(draft) != self._connected_to:
            self._connected_to, self._goes_on_once_connected = None, False
            if self.watch.subject is not None:
                self.watch.stop()
                self._session.trend.clear()
            return
        has_all_tags = not any(step.missing(draft) for step in guide.steps_for(draft) if step.tags)
        study = (
            guide.completed(draft) | {"name": ""}
            if has_all_tags and self._study and names_in(draft, "rig.tags")
            else None
        )
        self.watch.watch(
            Subject(copy.deepcopy(draft.get("rig")), str(draft.folder), study, bool(draft.study))
        )

    def _take_readings(self) -> None:
        if self._goes_on_once_connected and self.watch.description:
            self.go_to(self.at + 1)
        else:
            self._goes_on_once_connected = False
            self._draw()

    def _mistakes(self) -> list[StudyError]:
        """Those of the study and those that the device's driver finds. A failed link is none."""
        found = (self._mistake, self.watch.error)
        return [
            error for error in found if error is not None and (error.key or error is not self.watch.error)
        ]

    def _mistake_in(self, step: Step) -> StudyError | None:
        """What has yet to be entered is not called a mistake."""
        if mistake := step.mistake(self._draft):
            return mistake
        ours = (e for e in self._mistakes() if self._guide.step_at_fault(self._draft, e) is step)
        lacking = bool(step.missing(self._draft))
        return next((e for e in ours if not lacking or self._draft.get(e.key) not in (None, "", {})), None)

    def _mistake_beside_field(self) -> StudyError | None:
        error = self._mistake_in(self.step)
        return error if error and nearest_key(error.key, self.form.problems) else None

    def _obstacle(self, step: Step) -> str:
        """Why the step is not done, or nothing."""
        if missing := step.missing(self._draft):
            return f"Still needed: {', '.join(missing)}"
        if self._mistake_in(step) or (step is self.step and self.form.has_refusal):
            return "There is a mistake to correct"
        if step.tags and self.watch.description:
            readings = [self.watch.readings.get(name) for name in self._tags_to_check(step)]
            if any(each is not None and each.value is None for each in readings):
                return "A tag cannot be read"
            # Without ranges to go by, a diagnosis is made only for a value that cannot be meant.
            if self._draft.study is None and any(each and each.remedies for each in readings):
                return "A tag reads wrongly"
        return ""

    def _tags_to_check(self, step: Step) -> list[str]:
        """All but those that another step has."""
        draft = self._draft
        others = [each.tags for each in self._guide.steps_for(draft) if each.tags and each is not step]
        elsewhere = {tag.name for rows in others for tag in rows(draft)}
        own = {tag.name for tag in step.tags(draft)} if step.tags else set()
        return [name for name in names_in(draft, "rig.tags") if name in own or name not in elsewhere]

    def _show_progress(self, steps: list[Step], obstacles: list[str]) -> None:
        done = {step.form.title: not any(obstacles[: at + 1]) for at, step in enumerate(steps)}
        titles, places = list(done), self._places_of_title()
        self.show_steps(titles, [*list(done.values())[:-1], False], titles.index(self.step.form.title))
        loops = {at: loop.name for at in places if (loop := steps[at].loop) and loop.name}
        marked = [name if obstacles[at] else f"✓ {name}" for at, name in loops.items()]
        self.loop_tabs.show_titles(marked, places.index(self.at))

    def _draw(self) -> None:
        draft, watch, step = self._draft, self.watch, self.step
        steps = self._guide.steps_for(draft)
        obstacles = [self._obstacle(each) for each in steps]
        last = step is steps[-1]
        self._show_progress(steps, obstacles)
        obstacle = obstacles[self.at]
        if last:
            unfinished = (f"{s.name}: {why}" for s, why in zip(steps, obstacles, strict=True) if why)
            obstacle = next(unfinished, str(draft.error or "") if draft.study is None else "")
        # A file that the study names may have been mended since it was refused.
        retry = (draft.study and draft.error) or (self._must_connect() and not step.missing(draft))
        connecting = self._goes_on_once_connected
        self.next.setText("Connect" if self._must_connect() else "Start" if last else "Next")
        self.next.setEnabled(bool(retry or not obstacle) and not connecting)
        self.message.setText("Connecting…" if connecting else obstacle)
        set_tone(self.message, "muted")

        error = self._mistake_in(step)
        apart = f"{_place(error.key)}{error.problem}" if error and not self._mistake_beside_field() else ""
        link = watch.error.problem if watch.error and not watch.error.key else ""
        self.problem.show_text(apart or link or self._remark)
        self.form.show_problem()
        values = {name: each.value for name, each in watch.readings.items() if each.value is not None}
        self.note.show_text(step.note(draft, values))
        self.diagnosis.show_readings(watch.readings.values())
        if self.tags is not None:
            self.tags.show_readings(watch.readings)
        self._browse.setVisible(self.tags is not None and watch.browsable)
        self._test.setVisible(last and draft.get("rig.driver") != "sim" and watch.subject is None)
        self.live.setVisible(uses_tags(draft) and not step.wide)
        self.live.draw(self._study, step.loop)

    def _open_browser(self) -> None:
        if self.step.tags is not None:
            loop = self.step.loop
            use_pid = partial(self._use_pid, loop) if self.watch.has_pids and loop else None
            TagBrowser(self, self.watch, self.step.tags(self._draft), self._use_tag, use_pid).show()

    def _use_tag(self, name: str, node: str) -> None:
        if self.tags is not None:
            self.tags.fields[name]["node"].setProperty("text", node)

    def _use_pid(self, loop: DraftLoop, node: str) -> None:
        def failed(error: StudyError) -> None:
            self._remark = error.problem
            self._draw()

        def take(keys: Table) -> None:
            self._change(changes_for_whole_block(self._draft, loop, node, keys))

        self.watch.pid_keys(node, take, failed)


def _place(key: str) -> str:
    """What to put before a problem that has no field to stand beside."""
    name = key.removeprefix("rig.tags.").partition(".")[0] if key.startswith("rig.tags.") else key
    return "" if name in ("", "rig.url") else f"{name}: "
