"""The side of a guide that shows the plant as it is now."""

import math
import time

from PyQt5.QtWidgets import QWidget

from labtuner.study import Study

from ...backend.draft_loops import DraftLoop, loops_in
from ...backend.session import Session
from ...backend.tag_watch import TagWatch
from ...forms.field_text import is_number
from ...forms.loop import tag_names, tunes_loop
from ...plots.trend import TrendPlot
from ...plots.trend_panels import Panel, columns_of
from ...widgets.basic import ElidedLabel, column, set_tone


class LivePanel(QWidget):
    """It feeds the session's own trend, so that the Run page goes on from what was seen here."""

    def __init__(self, session: Session, watch: TagWatch) -> None:
        super().__init__()
        self._session, self._watch = session, watch
        self.state, self.trend = ElidedLabel(emphasis="strong"), TrendPlot(session.trend)
        self.setLayout(column(self.state, self.trend, spacing=4, grow=self.trend))
        watch.sampled.connect(self._add)
        watch.moved.connect(self._forget)

    def draw(self, study: Study | None, loop: DraftLoop | None) -> None:
        """`study` names the signals to plot, unless they are those of this loop, or of the first."""
        watch, draft = self._watch, self._session.draft
        if watch.description:
            text, tone = f"● Reading {watch.description}", "good"
        elif watch.error:
            text, tone = "× Not connected", "bad"
        else:
            text, tone = "○ Connecting…" if watch.subject else "○ Not connected yet", "muted"
        self.state.setText(text)
        set_tone(self.state, tone)
        speed = draft.get("rig.speed")
        self._session.trend.set_pace(speed if isinstance(speed, int | float) and speed > 0 else 1, False)
        if tunes_loop(draft):
            self._show_loop(loop or loops_in(draft)[0])
        elif study is not None:
            self.trend.show_columns(columns_of(study))

    def _show_loop(self, loop: DraftLoop) -> None:
        """From the draft, since there is no study until all the loops have their tags."""
        draft, data = self._session.draft, self._session.trend
        pv, sp, op = (loop.tag_read_for(draft, role) for role in ("PV", "SP", "OP"))
        pv_unit, op_unit = (str(draft.get(f"signals.{name}.unit") or "") for name in (pv, op))
        band = draft.get(loop.key("band"))

        def bands_at(time_s: float) -> dict[str, tuple[float, float]]:
            centre = data.value(sp, time_s)
            known = is_number(band) and band > 0 and math.isfinite(centre)
            return {pv: (centre - band, centre + band)} if known else {}

        self.trend.show_columns(
            {"": [Panel(pv, pv_unit, (sp,)), Panel(op, op_unit, is_input=True)]}, bands_at
        )

    def _add(self, values: dict[str, float]) -> None:
        if values:
            self._session.trend.add(time.time(), values)

    def _forget(self, names: list[str]) -> None:
        draft = self._session.draft
        if set(names) & {*tag_names(draft, slice(3)), *(draft.get("signals") or ())}:
            self._session.trend.clear()
