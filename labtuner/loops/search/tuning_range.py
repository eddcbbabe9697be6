"""A loop's best tunings from gentle to fast, worked out from its report alone. Nothing is fitted."""

from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise

import numpy as np

from labtuner.controllers.setting_limits import SettingLimit
from labtuner.loops.blocks.study_block import block_of
from labtuner.loops.design.performance import Evaluation
from labtuner.loops.design.process import Process
from labtuner.loops.design.robust import Design, Elsewhere, Limits
from labtuner.loops.records import BasisElsewhere, DesignBasis, LoopReport, Performance
from labtuner.loops.search.stated import Stated, with_what_the_study_states
from labtuner.loops.search.writable import Writable
from labtuner.records import Array, Tuning
from labtuner.study import Study

PEAKS = (1.2, 1.3, 1.4, 1.6, 1.8, 2.0)
"""The limits that are designed for. They span what textbooks recommend for Ms."""

# Judgements: a tuning is offered only if it meets the aim this share better than the more robust one, and
# its peak is no further than this factor over the highest limit.
_DISTINCT = 0.02
_PEAK_EXCESS = 1.05


def basis_of(design: Design) -> DesignBasis:
    """What `gentle_to_fast` needs to know of a design."""
    elsewhere = [
        BasisElsewhere(each.process.plain, each.noise_ratio, each.in_aim) for each in design.elsewhere
    ]
    noise_gain = min(design.limits.noise_gain, float(np.finfo(np.float32).max))
    found = design.block.section.model_dump(include={"pv_filter_s", "op_filter_s", "least_td_periods"})
    return DesignBasis(
        design.process.plain,
        design.period_s,
        noise_gain,
        design.limits.noise_held_s,
        found,
        design.limits.noise_colour,
        elsewhere,
        design.direction,
        design.stated.rest if isinstance(design.stated, Stated) else {},
    )


def gentle_to_fast(
    study: Study, report: LoopReport, steps: int = 1, tried: Collection[int] = ()
) -> list[Performance]:
    """The best tunings for the study's aim at each of PEAKS, within its bounds and its other limits.

    With `steps` above 1, so many are made of each interval. The recommended tuning, the model's best and the
    trials in `tried` are among them, all from the gentlest to the fastest. Empty without a `basis`.
    """
    signed = report.present or report.recommended or report.untried
    limits = {name: SettingLimit.of(each) for name, each in report.setting_limits.items()}
    writable = Writable(study, signed.tuning if signed else None, limits)
    if (evaluation := _evaluation(writable, report)) is None:
        return []
    design, like = evaluation.design, writable.present
    peaks = sorted({*PEAKS, max(report.robustness or 0.0, PEAKS[-1])})
    found: list[Array] = []
    for peak in reversed(peaks):
        # Each search but the first starts from the faster neighbour, which is quicker.
        limited = replace(design, limits=replace(design.limits, peak=peak))
        if (settings := limited.best(found[0] if found else None)) is not None:
            found.insert(0, settings)

    def cost(each: Performance) -> float:
        if design.is_for_loads:
            return float(np.log(each.load_error or np.inf))
        return float(design.cost(design.scanned(design.block.gains(each.tuning))))

    offered: list[Performance] = []
    for settings in _with_steps_between(found, steps):
        tuning = writable.nearest(design.block.rounded_tuning(design.gains(settings), like))
        each = _performance(evaluation, tuning, None)
        if not each.load_error or not each.peak or each.peak > _PEAK_EXCESS * peaks[-1]:
            continue
        if each.keeps_aim is not False and (not offered or cost(each) < cost(offered[-1]) - _DISTINCT):
            offered.append(each)
    own = [each for each in (report.recommended, report.untried) if each]
    wanted = set(tried) - {each.trial for each in own}
    own += [
        _performance(evaluation, each.tuning, each.trial) for each in report.trials if each.trial in wanted
    ]
    own = [each for each in own if each.load_error]
    offered = [each for each in offered if all(abs(cost(each) - cost(other)) >= _DISTINCT for other in own)]
    if "objective" not in study.supplied and design.stated:
        return sorted(offered + own, key=lambda each: -(each.load_error or 0.0))
    # The aim "smooth" is met better by a gentler tuning, and the others by a faster one.
    return sorted(offered + own, key=cost, reverse=design.block.section.aim != "smooth")


def _evaluation(writable: Writable, report: LoopReport) -> Evaluation | None:
    study = writable.study
    if (basis := report.basis) is None or report.model is None or not study.tunes_loop:
        return None
    process = Process.from_plain(basis.models)
    elsewhere = tuple(
        Elsewhere(Process.from_plain(each.models), each.noise_ratio, each.in_aim) for each in basis.elsewhere
    )
    limits = Limits(PEAKS[-1], basis.noise_gain, basis.noise_held_s, basis.noise_colour)
    design = Design(
        process,
        block_of(study).changed(basis.block_keys),
        basis.period_s,
        limits,
        basis.direction,
        elsewhere=elsewhere,
    )
    if basis.rest:
        design = with_what_the_study_states(study, design, basis.rest)
    return Evaluation(writable.confining(design), report.model.noise)


def _performance(evaluation: Evaluation, tuning: Tuning, trial: int | None) -> Performance:
    design = evaluation.design
    return evaluation.performance(design.scanned(design.block.gains(tuning)), tuning, trial)


def _with_steps_between(settings: list[Array], steps: int) -> list[Array]:
    """Gain and Ti move in equal ratios. Td and Tf move in equal steps, since they may be 0."""
    between = [
        np.r_[gentler[:2] ** (1 - share) * faster[:2] ** share, gentler[2:] + share * (faster - gentler)[2:]]
        for gentler, faster in pairwise(settings)
        for share in np.arange(steps) / steps
    ]
    return between + settings[-1:]
