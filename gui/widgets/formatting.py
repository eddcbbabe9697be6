"""Numbers, times and trials as an operator reads them."""

import math
from datetime import datetime

from labtuner.records import Prediction, Trial
from labtuner.rig import RigInfo
from labtuner.study import Study

# Two standard deviations each way hold about 95% of a normal distribution.
BAND_SDS = 2
# A prediction is shown to four digits, so a smaller spread than this share of it would not show.
_SMALLEST_SPREAD = 1e-4
# Large numbers are written out in full below this. Chosen by eye.
_EXPONENT_FROM = 1e9

_SYMBOLS_AND_TONES = {
    "waiting": ("○", "model"),
    "excluded": ("□", "faint"),
    "ended early": ("◇", "muted"),
    "tripped": ("×", "bad"),
    "feasible": ("●", "good"),
    "infeasible": ("△", "warn"),
}
ORIGINS = {
    "search": "Search",
    "present": "Original",
    "operator": "Operator",
    "validation": "Validation",
    "imported": "Imported",
}


def number(value: float | str | None, unit: str = "", digits: int = 5) -> str:
    """The value to so many significant digits, with its unit. None is shown as a dash."""
    if value is None:
        return "–"
    if isinstance(value, str):
        return value
    text = f"{value:.0f}" if 10**digits <= abs(value) < _EXPONENT_FROM else f"{value:.{digits}g}"
    return f"{text} {unit}".strip()


def with_unit(name: str, unit: str) -> str:
    """A title such as "Ti (s)"."""
    return f"{name} ({unit})" if unit else name


def local_time(logged: str, form: str = "%H:%M:%S") -> str:
    """A logged time, which is in UTC, as the local clock showed it. No time means now."""
    try:
        return (datetime.fromisoformat(logged).astimezone() if logged else datetime.now()).strftime(form)
    except ValueError:
        return logged


def expected(study: Study, prediction: Prediction) -> str:
    """The predicted objective ± two standard deviations, such as "12.3 ± 0.4 K s"."""
    spread = BAND_SDS * prediction.objective_sd
    known = math.isfinite(spread) and spread > _SMALLEST_SPREAD * abs(prediction.objective)
    around = f" ± {number(spread, digits=2)}" if known else ""
    return f"{number(prediction.objective, digits=4)}{around} {study.objective.unit}".strip()


def watchdog(info: RigInfo) -> str:
    """A short sentence on whether the rig goes safe by itself if labtuner dies."""
    if info.watchdog_unverified:
        return "Its watchdog is UNVERIFIED."
    return "It has a watchdog." if info.watchdog else "It has no watchdog."


def result(trial: Trial, running: bool = False) -> tuple[str, str]:
    """How a trial went, as a symbol and a word, and the tone to show it in.

    The symbol is the one that the convergence plot gives the trial. A waiting one is not in that plot.
    """
    if not trial.has_run and not trial.excluded:
        return ("Running…", "accent") if running and trial.status == "pending" else ("Interrupted", "muted")
    symbol, tone = _SYMBOLS_AND_TONES[trial.outcome]
    return f"{symbol} {trial.outcome.capitalize()}", tone
