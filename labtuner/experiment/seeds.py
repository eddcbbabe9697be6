"""A simulated experiment's noise depends on the study's seed and its place in the campaign alone."""

import numpy as np

from labtuner.study import Study


def run_seed(study: Study, trial: int, replicate: int) -> int:
    """The seed of one experiment: 31 bits, so that it fits any link. Trials and replicates count from 1."""
    return int(np.random.SeedSequence([study.search.seed, trial, replicate]).generate_state(1)[0] >> 1)
