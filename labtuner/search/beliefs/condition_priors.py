"""What a Gaussian process assumes of the context, of time and of another plant, before any trial."""

from dataclasses import replace

from labtuner.search.beliefs.gaussian_process import Condition, Priors
from labtuner.search.observations import Observations

# Over its range, a context may move an outcome by as much as the trials differ, mostly along a line.
_CONTEXT = Condition(length=1.0, slope=1.0, shift=0.3)
# So may ten trials on a plant that drifts. The best tuning moves more slowly than its objective does.
_AGE = Condition(length=4.0, slope=1.0, shift=0.1)
# Another plant has an offset of its own. This length correlates the rest with this plant's by 0.83.
_ELSEWHERE = Condition(length=2.0, slope=1.0, shift=0.1)


def with_conditions(priors: Priors, seen: Observations) -> Priors:
    """For `seen.features`."""
    by_column = [*[_CONTEXT] * len(seen.study.context), _AGE, _ELSEWHERE]
    return replace(priors, conditions=tuple(by_column[column] for column in seen.conditions_modelled))
