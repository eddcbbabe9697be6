"""The result of a search or of a campaign on loops, and what to do with it."""

from PyQt5.QtWidgets import QFrame

from labtuner.campaign.operate.request import why_not_operable
from labtuner.loops.records import Interaction, LoopReport
from labtuner.loops.result.outside import reports_of, warnings_outside
from labtuner.study import Study
from labtuner.study.each_loop import loops_of

from ..backend.session import Session
from ..backend.snapshot import Snapshot
from ..commands.actions import Commands
from ..loop.joint_result import JointResult
from ..loop.result import LoopResult
from ..widgets.basic import Label, Tabs, action_button, button, column, row, set_tone
from .base import Page
from .read_now import ReadNow
from .search_result import NO_RESULT, SearchResult, validation_text

_AMONG_OTHERS = "These are the figures of {}. The loops' tunings are tried, applied and restored together."


class ResultPage(Page):
    def __init__(self, session: Session, commands: Commands) -> None:
        super().__init__(session)
        self.search, self.loop, self.joint = SearchResult(session), LoopResult(), JointResult()
        self.loop_tabs, self.outside, self._outside_bar = Tabs("Loops"), Label(wrap=True), QFrame()
        self.loop_tabs.currentChanged.connect(self.refresh)
        self._outside_bar.setProperty("tone", "caution")
        self._outside_bar.setLayout(column(self.outside, margin=8))
        for each in (self.loop, self.joint, self.loop_tabs, self._outside_bar):
            each.hide()
        self.read_now = ReadNow(session, "Connect, and warn if the plant is outside the tested range.")
        session.plant_read.connect(self._warn_if_outside)
        self.joint.try_tuning.connect(commands.run_own)
        self.loop.try_tuning.connect(commands.run_own)
        self.loop.apply_trial.connect(commands.apply_trial)
        self._shows_margins = False
        self._other_view = button("", self._change_view)
        self.update_recommendation = action_button(commands.assess, "go")
        self.validate, self.apply = action_button(commands.validate), action_button(commands.apply, "go")
        self.restore = action_button(commands.restore)
        self.operate = action_button(commands.operate)
        steps = row(
            self.update_recommendation,
            self.validate,
            self.apply,
            self.operate,
            self.restore,
            None,
            self.read_now,
            self._other_view,
            action_button(commands.export),
        )
        views = column(self.search, self.loop, self.joint)
        self.setLayout(
            column(self._outside_bar, self.loop_tabs, views, steps, margin=8, spacing=6, grow=views)
        )

    def draw(self) -> None:
        session = self.session
        study, snapshot = session.study, session.snapshot
        outdated = snapshot is not None and snapshot.finished and not snapshot.recommendation_is_current
        self.update_recommendation.setVisible(bool(outdated) and session.idle)
        for each in (self.apply, self.restore):
            each.setHidden(study is not None and study.rig.is_manual)
        operable = study is not None and not why_not_operable(study)
        self.operate.setVisible(operable)
        # No rig can hold the tuning of a controller that runs inside labtuner.
        set_tone(self.apply, "" if operable else "go")
        set_tone(self.operate, "go" if operable else "")
        # A PID study that is written by hand has a search's result, and a loop's model beside it.
        has_both = bool(study and not study.tunes_loop and snapshot and snapshot.summary.loop)
        shows_loop = bool(study and study.tunes_loop) or (has_both and self._shows_margins)
        self._other_view.setVisible(has_both)
        self._other_view.setText("Before and after" if shows_loop else "Margins and model")
        names = list(study.loops) if study else []
        self.loop_tabs.show_titles(["All loops", *names] if names else [])
        name = names[at - 1] if (at := self.loop_tabs.currentIndex()) > 0 else ""
        shown = self.search if not shows_loop else self.joint if names and not name else self.loop
        for view in (self.search, self.loop, self.joint):
            if view is not shown:
                view.hide()
        shown.show()
        self.read_now.refresh(
            bool(snapshot and any(each.holds for each in reports_of(snapshot.summary).values()))
        )
        self._warn_if_outside()
        if shows_loop and study is not None:
            if self.needs_redraw("loop", snapshot, study, name):
                self._draw_loops(study, snapshot, name)
            # A loop in manual would not run the tuning.
            self.loop.allow_trying(session.idle and not (study.loop and study.loop.bump))
            self.joint.use.setEnabled(session.idle)

    def _draw_loops(self, study: Study, snapshot: Snapshot | None, name: str) -> None:
        """`name` is that of one of several loops, or is empty for all that the study has."""
        reports = reports_of(snapshot.summary) if snapshot else {}
        headline, details = _verdict(study, snapshot) if snapshot else (NO_RESULT, "")
        if name:
            report = reports.get(name, LoopReport())
            self.loop.show_report(loops_of(study)[name].study, report, headline, _AMONG_OTHERS.format(name))
        elif study.loops:
            interaction = (snapshot and snapshot.summary.interaction) or Interaction()
            self.joint.show_reports(study, reports, interaction, headline, details)
        else:
            trials = snapshot.finished if snapshot else []
            tried = [t.number for t in trials if t.origin == "operator" and t.status == "completed"]
            self.loop.show_report(study, reports.get("", LoopReport()), headline, details, tried)

    def _warn_if_outside(self) -> None:
        snapshot, readings = self.session.snapshot, self.session.plant_now
        warnings = warnings_outside(snapshot.summary, readings) if snapshot else []
        self.outside.setText("\n".join(warnings))
        self._outside_bar.setVisible(bool(warnings))

    def _change_view(self) -> None:
        self._shows_margins = not self._shows_margins
        self.draw()


def _verdict(study: Study, snapshot: Snapshot) -> tuple[str, str]:
    """The headline, and the sentences below it."""
    summary = snapshot.summary
    details = [summary.comparison.text if summary.comparison and study.tunes_loop else summary.reason]
    if summary.recommended is None:
        details.append(snapshot.why_finished)
    details.append(validation_text(snapshot))
    return summary.headline, "\n".join(filter(None, details))
