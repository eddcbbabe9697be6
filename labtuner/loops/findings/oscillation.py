"""Finds a steady oscillation that the loop's own output does not explain."""

from collections.abc import Sequence

import numpy as np

from labtuner.loops.findings.predictor import Predictor
from labtuner.loops.findings.signals import Signals
from labtuner.loops.records import LoopFinding
from labtuner.records import Array

# The numbers below are judgements, checked by benchmarks/loop_diagnosis.py.
# A wave must repeat this often in one recording and in all together, and span this many steps.
_CYCLES_IN_ONE, _CYCLES_IN_ALL = 1.8, 4.0
_FEWEST_STEPS = 4.0
# Frequencies are tried this many cycles apart, counted over the longest recording.
_SPACING = 0.4
_MOST_TRIED = 100
# So many peaks of the spectrum are tried too. It is padded to this many times the recording's length.
_PEAKS, _PADDING = 5, 16
# A wave matters if its amplitude in PV is this share of the loop's moves.
_NOTABLE = 0.02
# It lasts if its amplitude in no recording is below this share of its largest.
_STEADY = 0.55
# It must raise the log-likelihood by this much in all, and by this much for each prediction.
_LEAST_EVIDENCE = 14.0
_LEAST_EVIDENCE_EACH = 0.02


def outside_oscillation(
    recordings: Sequence[Signals], predictors: Sequence[Predictor], moves: float
) -> tuple[float, LoopFinding | None]:
    """The evidence for the likeliest wave, as a gain in log-likelihood, and the finding if it suffices.

    `predictors` run from the finest steps to the coarsest. `moves` is in PV's unit.
    """
    lengths_s = np.array([np.ptp(each.time_s) for each in recordings])
    longest_s = float(lengths_s.max())
    fewest = max(_CYCLES_IN_ONE, _CYCLES_IN_ALL * longest_s / lengths_s.sum())
    # The coarsest steps average the most noise away, and are the quickest to fit.
    coarsest = predictors[-1]
    cycles = np.arange(fewest, longest_s / (_FEWEST_STEPS * coarsest.step_s), _SPACING)[:_MOST_TRIED]
    peaks = _strongest_frequencies(recordings[int(lengths_s.argmax())]) * longest_s

    def evidence_for(cycles: float) -> float:
        fine_enough = [each for each in predictors if _FEWEST_STEPS * each.step_s <= longest_s / cycles]
        return fine_enough[-1].gain_from_wave(longest_s / cycles)[0] if fine_enough else -np.inf

    best = max([fewest, *cycles, *peaks[peaks >= fewest]], key=evidence_for)
    nearby = np.maximum(best + _SPACING * np.linspace(-0.5, 0.5, 9), fewest)
    period_s = longest_s / float(max(nearby, key=evidence_for))

    tests = [(*each.gain_from_wave(period_s), len(each)) for each in predictors]
    evidence, amplitudes, count = max(tests, key=lambda test: test[0] - _LEAST_EVIDENCE_EACH * test[2])
    amplitudes = amplitudes[lengths_s >= period_s]
    lasts = amplitudes.min() > max(_STEADY * amplitudes.max(), _NOTABLE * moves)
    if not lasts or evidence < _LEAST_EVIDENCE + _LEAST_EVIDENCE_EACH * count:
        return 0.0, None
    return evidence, LoopFinding(
        "outside_oscillation",
        f"An oscillation comes from outside this loop, with a period of {period_s:.3g} s. Without control it "
        f"would swing PV by about ±{np.median(amplitudes):.2g}. Look upstream for a loop or a machine with "
        "that period.",
    )


def _strongest_frequencies(signals: Signals) -> Array:
    """Of the highest peaks in the spectrum of the control error, or of PV if there is no SP; in Hz."""
    time_s, step_s = np.linspace(signals.time_s[0], signals.time_s[-1], len(signals.time_s), retstep=True)
    error = np.interp(time_s, signals.time_s, signals.pv - (0.0 if signals.sp is None else signals.sp))
    # Clipping keeps the brief, large errors after set-point steps from hiding a lasting wave.
    error = np.clip(error, *np.quantile(error, [0.1, 0.9]))
    spectrum = np.abs(np.fft.rfft(error - error.mean(), _PADDING * len(error)))
    tops = np.flatnonzero((spectrum[1:-1] > spectrum[:-2]) & (spectrum[1:-1] >= spectrum[2:])) + 1
    return np.asarray(tops[np.argsort(-spectrum[tops])[:_PEAKS]] / (_PADDING * len(error) * step_s))
