"""Whether imported trials are a help to `bo`: they must make this plant's own trials likelier."""

from dataclasses import replace

from labtuner.search.beliefs.gaussian_process import MOST_FITTED
from labtuner.search.beliefs.scores import ScoreBelief
from labtuner.search.observations import COST, observe
from labtuner.strategy import Evidence

SET_ASIDE = (
    "The imported trials do not foresee how this plant's own turn out, so the search does without them."
)


def worth_keeping(evidence: Evidence) -> Evidence:
    """The evidence itself, or else a copy without the imported trials.

    One trial of our own only tells the offset between the plants, so it takes two to judge.
    """
    here, there = (
        replace(evidence, trials=[t for t in evidence.trials if (t.origin == "imported") == imported])
        for imported in (False, True)
    )
    if len(here.trials) < 2 or not there.trials:
        return evidence
    belief = ScoreBelief(observe(evidence))
    both, ours, theirs = (belief.alone(COST, each) for each in (belief.seen, observe(here), observe(there)))
    if not (both and ours and theirs) or len(belief.seen.trials) > MOST_FITTED:
        return evidence
    return evidence if both.process.misfit <= ours.process.misfit + theirs.process.misfit else here
