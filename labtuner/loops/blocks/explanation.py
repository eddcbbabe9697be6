"""The simplest explanation of a trace's OP: a PID's law, and as little round it as the data call for.

Each addition, such as a ramp or a filter, must pay for itself by a better fit. So must gains other than the
declared ones. Thus a ramp is not taken for a wrong unit, nor a wrong unit for a heap of limits and filters.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from labtuner.loops.blocks.blocks import Block, PidGains
from labtuner.loops.blocks.output_changes import OutputChanges
from labtuner.loops.blocks.output_fit import CLEARLY_WORSE
from labtuner.loops.blocks.path_fit import Model, PathFit
from labtuner.loops.blocks.rate_limit import at_top_speed
from labtuner.loops.blocks.signal_path import SignalPath
from labtuner.records import Trace

# The numbers below are judgements, checked by benchmarks/loop_diagnosis.py.
# Other gains than the declared ones count as this many additions.
_PRICE_OF_OTHER_GAINS = 2
# Of the models with one more addition, so many of the most promising are fitted.
_FOLLOWED_UP = 4
# A model that is better by less than this factor is only the same one, fitted again.
_SETTLED = 1.02


@dataclass(frozen=True)
class Explanation:
    path: SignalPath
    gains: PidGains
    """The declared ones, with the set-point weight that OP shows and any derivative time that was raised."""
    td_was_raised: bool | None
    """None where the block has no least derivative time, or the tuning's was longer."""
    changes: OutputChanges
    """Those that it explains."""
    is_whole: bool
    """False if they leave out a stretch in manual or at a rate limit."""
    is_close: bool
    """Whether some PID, with this path, leaves no more than noise and a small share of OP's movement."""
    hidden_lag_s: float
    """About the longest filter that this trace could hide."""


def explain(block: Block, runs: Iterable[tuple[PidGains, Trace]]) -> list[Explanation | None]:
    """For each trace, with the gains that the study says it ran. None where it has too little to compare."""
    explanations: list[Explanation | None] = []
    earlier: Mapping[str, float] = {}
    earlier_filter_s = 0.0
    for gains, trace in runs:
        if (changes := OutputChanges.of(block, trace)) is None:
            explanations.append(None)
            continue
        fit = PathFit(block, gains, changes)
        hint = dict(earlier)
        if "pv_filter_s" in hint:
            # Tf may differ from one trace to the next, and what the block adds to it does not.
            hint["pv_filter_s"] += gains.pv_filter_s - earlier_filter_s
        model = _best(fit, hint)
        is_close = fit.is_close(model)
        was_close = any(each and each.is_close for each in explanations)
        if was_close and not is_close and len(at_top_speed(changes.time_s, changes.output)):
            # A livelier tuning may have kept OP at a rate limit, which says nothing of the law.
            explanations.append(None)
            continue
        law, earlier, earlier_filter_s = fit.law(model), model.sizes, gains.pv_filter_s
        raised = bool(law.td_s > max(gains.td_s, fit.least_td_s / 2)) if fit.least_td_s else None
        path, is_whole, hidden_s = fit.path(model), not model.left_out, fit.hidden_lag_s(model)
        explanations.append(Explanation(path, law, raised, model.changes, is_whole, is_close, hidden_s))
    return explanations


def keys_shown(block: Block, explanations: Iterable[Explanation | None]) -> dict[str, float]:
    """What the traces show of those keys of [loop] that bear on the margins."""
    known, keys = [each for each in explanations if each], {}
    if clearest := min(known, key=lambda each: each.hidden_lag_s, default=None):
        tf_s = clearest.gains.pv_filter_s - block.section.pv_filter_s
        keys = {
            "pv_filter_s": max(float(clearest.path.pv_filter_s - tf_s), 0.0),
            "op_filter_s": clearest.path.op_filter_s,
        }
    # A block whose derivative is switched off has none to raise.
    raised = [each.td_was_raised for each in known if each.td_was_raised is not None]
    is_on = any(raised) if raised else block.has_derivative
    return keys if is_on else keys | {"least_td_periods": 0.0}


def _best(fit: PathFit, earlier: Mapping[str, float]) -> Model:
    """`earlier` has the sizes that explained the trace before this one."""
    declared, other = fit.begun(0), fit.begun(fit.action())
    declared = _simplest(fit, declared, earlier, _cost(other))
    if declared.additions and fit.allow_for_noise(declared):
        return _best(fit, declared.sizes)
    other = _simplest(fit, other, declared.sizes if fit.is_close(declared) else earlier, _cost(declared))
    if other.additions and _cost(other) < _cost(declared):
        # What the rival found may serve the declared gains too.
        declared = min(declared, _simplest(fit, fit.begun(0, other.sizes), {}, _cost(other)), key=_cost)
    # The set-point may take a path that is not known here, and other gains can make up for some of that. So a
    # close fit yields only to a simpler one.
    may_win = other.additions < declared.additions or not fit.is_close(declared)
    return other if may_win and _cost(other) < _cost(declared) else declared


def _simplest(fit: PathFit, first: Model, hint: Mapping[str, float], to_beat: float) -> Model:
    """Adds one thing at a time, while that could beat a rival's cost. `hint` is tried as a start too."""

    def can_gain(model: Model) -> bool:
        perfect = replace(model, unexplained=fit.least_unexplained(model.changes))
        return CLEARLY_WORSE * _cost(perfect) < min(_cost(model), to_beat)

    best = latest = first
    if hint and can_gain(first):
        best = latest = min(first, _pruned(fit, fit.begun(first.other_action, hint)), key=_cost)
    while can_gain(latest) and (tried := sorted(fit.with_one_more(latest), key=_cost)):
        more = min(map(fit.fitted, tried[:_FOLLOWED_UP]), key=_cost)
        if _cost(pruned := _pruned(fit, more)) < _cost(best) / _SETTLED:
            best = latest = pruned
        elif latest is best and not fit.is_close(best):
            # Two additions may each do little without the other, so a poor fit gets one that does not pay.
            latest = more
        else:
            break
    return best


def _pruned(fit: PathFit, model: Model) -> Model:
    """Without the additions that do not pay, such as a filter that stood in for a ramp."""
    while fewer := list(fit.with_one_less(model)):
        if _cost(less := fit.fitted(min(fewer, key=_cost))) >= _cost(model):
            break
        model = less
    return model


def _cost(model: Model) -> float:
    return model.unexplained * CLEARLY_WORSE ** (
        model.additions + _PRICE_OF_OTHER_GAINS * abs(model.other_action)
    )
