"""Traces, one plot for each signal, with the study's limits and trip levels."""

from collections.abc import Sequence

import numpy as np
from PyQt5.QtWidgets import QCheckBox, QFrame, QMenu, QPushButton

from labtuner.records import Prediction, Trace
from labtuner.study import Study
from labtuner.study.loop_defaults import UNBOUNDED
from labtuner.study.plotted_signals import PLOTS_AT_FIRST, limits_of, signal_groups
from labtuner.system.durations import unit_for

from ..widgets import formatting
from ..widgets.basic import ElidedLabel, column, row, tooltip
from ..widgets.theme import colours
from .base import DASH_DOT, DASHED, DOTTED, SOLID, Legend, Plot, PlotStyle, canvas, padded_range

Overlay = tuple[PlotStyle, Sequence[Trace]]

# Chosen by eye, for what stays legible on a laptop's screen.
_MOST_PLOTS = 8
_MOST_REPLICATES = 4


def original_style() -> PlotStyle:
    return PlotStyle("Original tuning", colours().muted, DASHED)


def has_traces(study: Study) -> bool:
    """A rig without a link records nothing, so its only traces are samples that were told."""
    return not study.rig.is_manual or bool(study.sampled)


def predicted(study: Study, prediction: Prediction | None, name: str = "Predicted") -> list[Overlay]:
    """The predicted trace as a list of one overlay, or an empty list if the prediction has no trace."""
    if prediction is None or not prediction.trace:
        return []
    columns = {signal: np.array(values, float) for signal, values in prediction.trace.items()}
    time_s = np.arange(min(map(len, columns.values()))) * study.experiment.sample_time_s
    return [(PlotStyle(name, colours().model, DASH_DOT, 2), [Trace(time_s, columns)])]


class TracePlots(QFrame):
    def __init__(self, title: str) -> None:
        super().__init__()
        self.setProperty("tone", "card")
        self.title = ElidedLabel(title, emphasis="strong")
        self.legend = Legend()
        self.plots: dict[str, Plot] = {}
        self._canvas = canvas(title)
        self._all_plots: list[Plot] = []
        self._study: Study | None = None
        self._overlays: Sequence[Overlay] = ()
        self._wanted: dict[str, bool] = {}
        self._menu = QMenu(self)
        self._menu.aboutToShow.connect(self._list_signals)
        chooser = QPushButton("Signals")
        chooser.setProperty("tone", "small")
        chooser.setToolTip(tooltip("Choose the signals to plot"))
        chooser.setMenu(self._menu)
        self._close_up = QCheckBox("Zoom to data")
        self._close_up.setToolTip(
            tooltip("Drag a plot to pan, turn the wheel to zoom, double-click to go back.")
        )
        self._close_up.setChecked(True)
        self._close_up.toggled.connect(self._zoom)
        self.heading = row(self.title, self._close_up, chooser)
        self.setLayout(
            column(self.heading, self.legend, self._canvas, margin=10, spacing=4, grow=self._canvas)
        )

    def prepare(self, study: Study | None) -> None:
        """Make the plots ahead of their first showing, when making and painting would add up to a stall."""
        if not self.plots:
            self.draw(study, [])

    def draw(self, study: Study | None, overlays: Sequence[Overlay]) -> None:
        """The last overlay lies on top."""
        self._study, self._overlays = study, overlays
        groups = signal_groups(study) if study else {}
        if study and study.rig.is_manual:
            groups = {name: [] for name in study.sampled}
        if list(groups) != list(self._wanted):
            self._wanted = {name: index < PLOTS_AT_FIRST for index, name in enumerate(groups)}
        self._arrange([name for name, wanted in self._wanted.items() if wanted])
        styles = [style for style, traces in reversed(overlays) if any(map(len, traces))]
        for name in self.plots if study else ():
            assert study is not None
            styles += self._draw_signal(study, name, groups[name])
        self.legend.set_styles(styles)

    def _draw_signal(self, study: Study, name: str, setpoints: list[str]) -> list[PlotStyle]:
        c, plot, signal = colours(), self.plots[name], study.signals[name]
        length_s = study.experiment.steps * study.experiment.sample_time_s
        if study.designs_experiments:
            # Each experiment has a length of its own, and the study gives only the most samples there may be.
            ends_s = [float(t.time_s[-1]) for _, every in self._overlays for t in every if len(t)]
            length_s = max(ends_s, default=0.0) or length_s
        unit, unit_s = unit_for(length_s)
        traces = [(m, t) for m, every in self._overlays for t in every[:_MOST_REPLICATES] if len(t)]
        curves = [
            (
                PlotStyle(f"Set-point {each}", c.text, DOTTED, 1.2),
                t.time_s / unit_s,
                t.columns[each][: len(t)],
            )
            for each in setpoints
            for _, t in (traces if study.designs_experiments else traces[-1:])
            if each in t.columns
        ]
        styles = [style for style, _, _ in curves]
        for style, trace in traces:
            if name in trace.columns:
                values = trace.columns[name][: len(trace)]
                # A twin predicts a sampled signal at every step.
                has_gaps = signal.sampled and np.isnan(values).any()
                curves.append((style.as_samples if has_gaps else style, trace.time_s / unit_s, values))
        limits = limits_of(study, name)
        levels = [(PlotStyle("Limit", c.warn, DASHED, 2), value) for value in limits]
        levels += [(PlotStyle("Trip", c.bad, SOLID, 2), value) for value in signal.trip or ()]
        plot.set_curves(curves, steps=name not in study.outputs)
        plot.set_level_lines(levels)
        last = name == list(self.plots)[-1]
        plot.set_titles(f"Time ({unit})" if last else "", formatting.with_unit(name, signal.unit))
        stated_range = [end for end in signal.range if abs(end) < UNBOUNDED]
        data = [y for _, _, y in curves if np.isfinite(y).any()]
        frame = [] if data and self._close_up.isChecked() else [stated_range, [value for _, value in levels]]
        span = padded_range([0, length_s / unit_s], padding=0.015 * bool(study.sampled))
        plot.set_default_view(span, padded_range(*data, *frame))
        return styles + [style for style, _ in levels]

    def _arrange(self, names: list[str]) -> None:
        if names == list(self.plots):
            return
        while len(self._all_plots) < len(names):
            self._all_plots.append(Plot(self._canvas, len(self._all_plots)))
            for other in self._all_plots[:-1]:
                other.pan_with(self._all_plots[-1])
        self._canvas.ci.clear()
        for at, plot in enumerate(self._all_plots[: len(names)]):
            self._canvas.addItem(plot.item, row=at, col=0)
            plot.reset_view()
        self.plots = dict(zip(names, self._all_plots, strict=False))

    def _list_signals(self) -> None:
        self._menu.clear()
        for name, wanted in self._wanted.items():
            action = self._menu.addAction(name)
            assert action is not None
            action.setCheckable(True)
            action.setChecked(wanted)
            action.setEnabled(len(self.plots) > 1 if wanted else len(self.plots) < _MOST_PLOTS)
            action.toggled.connect(lambda wanted, name=name: self._want(name, wanted))

    def _want(self, name: str, wanted: bool) -> None:
        self._wanted[name] = wanted
        self.draw(self._study, self._overlays)

    def _zoom(self) -> None:
        self.draw(self._study, self._overlays)
        for plot in self.plots.values():
            plot.reset_view()
