"""The result of several loops at a glance: all their settings, their joint figures, and their responses."""

from collections.abc import Mapping
from typing import Any

from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QWidget

from labtuner.loops.records import Interaction, LoopReport
from labtuner.loops.result.grids import Grid, grids_of_interaction, joint_tunings
from labtuner.loops.result.table import compared_tunings
from labtuner.loops.result.text import remarks
from labtuner.study import Study
from labtuner.study.each_loop import loops_of

from ..widgets.basic import Label, button, card, column, row, scrolling, split
from .parts import Cards, FindingsCard, GridTable, words_pane
from .plots import LoopPlots, styled


class JointResult(QWidget):
    try_tuning = pyqtSignal(dict)

    def __init__(self) -> None:
        super().__init__()
        self._interaction = Interaction()
        self._drawn: dict[str, tuple[LoopReport, str]] = {}
        """By loop: its report, and its PV's unit."""
        self.headline, self.details = Label(emphasis="heading", wrap=True), Label(wrap=True)
        self.findings, self.table = FindingsCard(), GridTable("The settings of all the loops")
        self.figures, self.remarks = Cards(), Cards()
        hint = "Run the tuning that has not yet been run, in all the loops at once"
        self.use = button("Try the model's best", self._use, hint)
        self.plots: list[LoopPlots] = []
        self._responses = column(None)
        self._right = scrolling(self._responses)
        verdict = card(self.headline, self.details, self.table, row(self.use, None))
        words = words_pane(self.findings, verdict, self.figures, self.remarks)
        self.setLayout(column(split("loops", {words: 1, self._right: 1})))

    def show_reports(
        self,
        study: Study,
        reports: Mapping[str, LoopReport],
        interaction: Interaction,
        headline: str,
        details: str = "",
    ) -> None:
        self._interaction = interaction
        self.headline.show_text(headline, "good" if interaction.recommended else "")
        self.details.show_text(details)
        own = [f"{name}: {finding.text}" for name, each in reports.items() for finding in each.findings]
        self.findings.show_findings([*(finding.text for finding in interaction.findings), *own])
        settings = _settings(study, reports, interaction)
        self.table.show_grid(settings)
        self.table.setVisible(bool(settings.columns))
        self.use.setVisible(interaction.untried is not None)
        self.figures.show_parts({}, grids_of_interaction(interaction))
        said = {name: {"No model yet": each.doubt} | remarks(each) for name, each in reports.items()}
        paragraphs = {"How the loops act on each other": interaction.text} | {
            title: "\n\n".join(f"{name}: {texts[title]}" for name, texts in said.items() if texts.get(title))
            for titles in said.values()
            for title in titles
        }
        self.remarks.show_parts({title: text for title, text in paragraphs.items() if text})
        units = {name: study.signals[loop.tag("PV")].unit for name, loop in loops_of(study).items()}
        self._drawn = {name: (each, units[name]) for name, each in reports.items() if each.model}
        self._draw_responses()

    def changeEvent(self, event: Any) -> None:
        if event.type() == event.Type.PaletteChange:
            self._draw_responses()

    def _draw_responses(self) -> None:
        while len(self.plots) < len(self._drawn):
            self.plots.append(LoopPlots(only_responses=True))
            self._responses.insertWidget(len(self.plots) - 1, self.plots[-1], 100)
        for at, plots in enumerate(self.plots):
            plots.setVisible(at < len(self._drawn))
        for plots, (name, (report, unit)) in zip(self.plots, self._drawn.items(), strict=False):
            tunings = compared_tunings(report)
            plots.title.show_text(name)
            plots.show_model(report, list(tunings.values()), unit)
            plots.show_tunings(styled(tunings))
        self._right.setVisible(bool(self._drawn))

    def _use(self) -> None:
        if self._interaction.untried is not None:
            self.try_tuning.emit(self._interaction.untried.tuning)


def units_by_tag(study: Study, reports: Mapping[str, LoopReport]) -> dict[str, str]:
    """Of the settings of all the loops."""
    loops = loops_of(study)
    tagged = (
        loops[name].tagged(each.units) if name in loops else each.units for name, each in reports.items()
    )
    return {tag: unit for units in tagged for tag, unit in units.items()}


def _settings(study: Study, reports: Mapping[str, LoopReport], interaction: Interaction) -> Grid:
    tunings, units = joint_tunings(interaction), units_by_tag(study, reports)
    rows = [
        (
            f"{tag}, {units[tag]}" if units.get(tag) else tag,
            [f"{each.tuning[tag]:.6g}" if tag in each.tuning else "" for each in tunings.values()],
        )
        for tag in study.space.names
    ]
    return Grid("", list(tunings), rows)
