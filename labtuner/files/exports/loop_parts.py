"""What the report and the notebook show of each loop: its tables, its sentences and its figures."""

from dataclasses import dataclass

from labtuner.files.exports import loop_figures
from labtuner.loops.records import LoopReport, Performance
from labtuner.loops.result.grids import Grid, grids_of_loop
from labtuner.loops.result.model import model_rows
from labtuner.loops.result.outside import reports_of
from labtuner.loops.result.table import compared_tunings, table_rows
from labtuner.loops.result.text import process_heading, remarks
from labtuner.loops.search.tuning_range import gentle_to_fast
from labtuner.study import Study
from labtuner.study.named_loops import tag_name
from labtuner.summary import Summary


@dataclass(frozen=True)
class LoopPart:
    """A figure is drawn only when a page asks for it. It is an SVG data URL, or empty if there is none."""

    name: str
    report: LoopReport
    study: Study | None

    @property
    def remarks(self) -> dict[str, str]:
        return remarks(self.report)

    @property
    def tunings(self) -> Grid:
        columns = [
            label.capitalize() + (f" (trial {each.trial})" if each.trial else "")
            for label, each in compared_tunings(self.report).items()
        ]
        return Grid("", columns, table_rows(self.report))

    @property
    def grids(self) -> list[Grid]:
        return grids_of_loop(self.report)

    @property
    def process_heading(self) -> str:
        return process_heading(self.report)

    @property
    def model_rows(self) -> list[tuple[str, str]]:
        return model_rows(self.report, self._pv_unit)

    def gentle_to_fast(self) -> Grid | None:
        offered = gentle_to_fast(self.study, self.report) if self.study else []
        columns = [f"Trial {each.trial}" if each.trial else "Not run" for each in offered]
        caption = "Each is the best for its peak, on the model."
        return (
            Grid("From gentle to fast", columns, table_rows(self.report, offered), caption)
            if offered
            else None
        )

    def responses(self) -> str:
        return loop_figures.responses(self._stable, self._pv_unit) if self._stable else ""

    def robustness(self) -> str:
        bounded = {label: each for label, each in self._stable.items() if each.stable_region}
        return loop_figures.robustness(self.report, bounded) if bounded else ""

    def fit(self) -> str:
        return loop_figures.model_beside_data(self.report.fit, self._pv_unit) if self.report.fit else ""

    @property
    def _stable(self) -> dict[str, Performance]:
        return {label: each for label, each in compared_tunings(self.report).items() if each.time_s}

    @property
    def _pv_unit(self) -> str:
        signal = self.study.signals.get(tag_name(self.name, "PV")) if self.study else None
        return signal.unit if signal else ""


def loop_parts(summary: Summary, study: Study | None) -> list[LoopPart]:
    return [LoopPart(name, report, study) for name, report in reports_of(summary).items()]


def setting_units(summary: Summary) -> dict[str, str]:
    """By the tag of each loop's setting."""
    reports = reports_of(summary).items()
    return {tag_name(name, role): unit for name, each in reports for role, unit in each.units.items()}
