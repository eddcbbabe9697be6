"""A loop's operating points together: one design for all of them, what it does at each, and a schedule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from statistics import geometric_mean

import numpy as np

from labtuner.loops.design.robust import Elsewhere
from labtuner.loops.operating_range.itinerary import hardness
from labtuner.loops.operating_range.passage import Hump, hump_between
from labtuner.loops.records import GainSchedule, LoopFinding, OperatingPoint, ScheduledTuning
from labtuner.loops.search.analysis import Analysis
from labtuner.records import Trace, Tuning

# A schedule has to be programmed and maintained, so a saving below this many percent is called not worth it.
_WORTH_A_SCHEDULE = 20.0


@dataclass(frozen=True)
class Point:
    setpoint: float
    tests: Sequence[Trace] = ()
    analysis: Analysis | None = None
    problem: str = ""
    """Why nothing can be claimed here, as a clause. Any `analysis` is then in doubt."""
    findings: Sequence[LoopFinding] = ()

    def beside(self, other: Analysis) -> "Point":
        """No one tuning serves two points at which OP acts in opposite ways."""
        is_reversed = self.analysis is not None and self.analysis.design.direction != other.design.direction
        return replace(self, problem=self.problem or "OP seems to act the other way there" * is_reversed)

    @property
    def output(self) -> float | None:
        """Where OP rests: its mean in the latest test, less what it took to hold PV off the set-point."""
        if not self.tests or "OP" not in (columns := self.tests[-1].columns):
            return None
        known = np.isfinite(columns["OP"] + columns["PV"])
        weights, op = np.gradient(self.tests[-1].time_s)[known], columns["OP"][known]
        if self.analysis is None or self.problem:
            return float(np.average(op, weights=weights))
        model, two_gains = self.analysis.twin.models, self.analysis.twin.two_gains
        flow = two_gains.shape.flow(self.tests[-1].time_s[known], op) if two_gains else op
        off = (columns["PV"][known] - self.setpoint) * model.pole[0] / model.gain[0]
        resting = np.average(flow - off, weights=weights)
        return float(two_gains.shape.output(resting) if two_gains else resting)


@dataclass(frozen=True)
class Points:
    """At least one has a model."""

    points: Sequence[Point]
    humps: Sequence[Hump] = ()

    @cached_property
    def analyses(self) -> dict[float, Analysis]:
        """By rising set-point, of the points that have a model."""
        rising = sorted(self.points, key=lambda each: each.setpoint)
        return {each.setpoint: each.analysis for each in rising if each.analysis and not each.problem}

    @cached_property
    def hardest(self) -> float:
        """The set-point that allows the least integral action."""
        return max(self.analyses, key=lambda at: hardness(self.analyses[at].design.process)[1])

    @cached_property
    def together(self) -> Analysis:
        """That of the hardest point, with a design that holds at all of them and on the humps between."""
        main = self.analyses[self.hardest]
        elsewhere = [*main.design.elsewhere]
        for each in self.analyses.values():
            if each is not main:
                sides = [Elsewhere(each.design.process), *each.design.elsewhere]
                elsewhere += [_beside(main, each, side) for side in sides]
        elsewhere += [Elsewhere(each.process, in_aim=False) for each in self.humps]
        return replace(main, design=replace(main.design, elsewhere=tuple(elsewhere)))

    def with_humps(self, journeys: Sequence[Trace], step: float) -> "Points":
        """With any higher gain that these traces show between two neighbouring points."""
        designs = {at: each.design for at, each in self.analyses.items()}
        humps = [
            hump_between({at: designs[at].process for at in pair}, journeys, step, designs[pair[0]].direction)
            for pair in pairwise(designs)
        ]
        return replace(self, humps=[each for each in humps if each])

    def between(self, first: float, second: float) -> "Points":
        low, high = sorted((first, second))
        points = [each for each in self.points if low <= each.setpoint <= high]
        return Points(points, [each for each in self.humps if low <= each.setpoint <= high])

    def limiting(self, tuning: Tuning) -> float:
        """The set-point at which this tuning's peak may be highest."""
        peaks = {at: float(each.design.likely_peak(each.gains(tuning))) for at, each in self.analyses.items()}
        return max(peaks, key=lambda at: peaks[at])

    @property
    def findings(self) -> list[LoopFinding]:
        """A fault that shows at several points is given once, with the first one's text."""
        found: dict[str, list[tuple[float, str]]] = {}
        for point in self.points:
            for each in point.findings:
                found.setdefault(each.kind, []).append((point.setpoint, each.text))
        findings = []
        for kind, ((first, text), *others) in found.items():
            also = f" It also shows at {', '.join(f'{at:g}' for at, _ in others)}." if others else ""
            findings.append(LoopFinding(kind, f"At a set-point of {first:g}: {text}{also}"))
        return findings

    def under(self, tuning: Tuning | None) -> list[OperatingPoint]:
        """What the report says of each point, with the figures of this tuning."""
        records = []
        for point in sorted(self.points, key=lambda each: each.setpoint):
            at, output = point.setpoint, point.output
            if (analysis := self.analyses.get(at)) is None:
                records.append(OperatingPoint(at, f"Nothing is claimed at {at:g}: {point.problem}.", output))
                continue
            rests = "" if output is None else f", with OP at {output:.3g}"
            record = OperatingPoint(at, f"At {at:g}{rests}: {analysis.model.text}", output, analysis.model)
            if tuning and (figures := analysis.performance(tuning)):
                record = replace(record, peak=figures.peak, load_error=figures.load_error)
            records.append(record)
        return records

    def schedule(
        self, tuning: Tuning | None, like: Tuning | None, nearest: Callable[[Tuning], Tuning] = dict
    ) -> GainSchedule | None:
        """Each point's own best tuning, beside this one for all. None with fewer than two.

        The tunings take the signs of `like`, and `nearest` moves one to what may be written.
        """
        rows, outputs = [], {each.setpoint: each.output for each in self.points}
        for at, analysis in self.analyses.items() if len(self.analyses) > 1 else ():
            best = analysis.best_tuning(like)
            own = analysis.performance(nearest(best)) if best else None
            if own and own.peak and own.load_error:
                shared = analysis.performance(tuning).load_error if tuning else None
                saving = 100 * (1 - own.load_error / shared) if shared else None
                rows.append(ScheduledTuning(at, outputs[at], own.tuning, own.peak, own.load_error, saving))
        return schedule_of(rows, self.together.design.is_for_loads)


def schedule_of(rows: list[ScheduledTuning], is_for_loads: bool) -> GainSchedule | None:
    """None with fewer than two rows."""
    if len(rows) < 2:
        return None
    left = [1 - each.saving_percent / 100 for each in rows if each.saving_percent is not None]
    saving = 100 * (1 - geometric_mean(left)) if len(left) == len(rows) else None
    return GainSchedule(rows, saving, _schedule_in_words(rows, saving, is_for_loads))


def _beside(main: Analysis, other: Analysis, side: Elsewhere) -> Elsewhere:
    """One of the other's processes, for a design with the main one's period and sensor."""
    noise_ratio = other.twin.sensor.noise / main.twin.sensor.noise if main.twin.sensor.noise else 1.0
    return Elsewhere(
        side.process.delayed((other.design.period_s - main.design.period_s) / 2), noise_ratio, side.in_aim
    )


def _schedule_in_words(rows: Sequence[ScheduledTuning], saving: float | None, is_for_loads: bool) -> str:
    caution = (
        "Its tunings have not been run, and labtuner does not write them. Each holds only round its own "
        "set-point, so between two points use the gentler one."
    )
    if saving is None or not is_for_loads:
        return f"A gain schedule would meet the aim better at each point by itself. {caution}"
    if saving < _WORTH_A_SCHEDULE:
        return f"A gain schedule would cut the load error by only {max(saving, 0):.0f}% on average. {caution}"
    most = max(rows, key=lambda each: each.saving_percent or 0.0)
    return (
        f"A gain schedule would cut the load error by {saving:.0f}% on average, and by "
        f"{most.saving_percent:.0f}% at {most.setpoint:g}. {caution}"
    )
