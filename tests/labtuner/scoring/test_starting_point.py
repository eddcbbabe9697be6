"""Which starts of a batch are void."""

import numpy as np
import pytest
from lab_studies import ASSAY, batch

from labtuner.records import Trace, Trial
from labtuner.scoring.starting_point import OddStartError, StartingPoint


def batches(starts):
    """Each is dosed with 2 L."""
    traces = [Trace(np.arange(7.0), {"V": np.linspace(start, start + 2, 7)}) for start in starts]
    return [Trial(n, {}, "waiting", traces=[each], context={"assay": 95}) for n, each in enumerate(traces, 1)]


@pytest.mark.parametrize(
    ("changes", "starts", "assay", "volume", "is_void"),
    [
        ({}, [], 95, 3.0, False),
        ({}, [1.0], 95, 1.3, False),
        ({}, [1.0], 95, 2.0, True),
        ({}, [1.0], 95, 0.0, True),
        ({}, [0.6, 1.0, 1.4], 95, 2.0, False),
        ({"signals.V.noise": 0.3}, [1.0], 95, 2.0, False),
        ({"experiment.reset": {"until": "V < 2.5"}}, [1.0], 95, 2.0, False),
        ({}, [1.0], 99, 2.0, False),
        ({}, [1.0], 99, 3.0, True),
    ],
)
def test_a_start_is_judged_by_noise_scatter_move_and_context(
    tmp_path, changes, starts, assay, volume, is_void
):
    start = StartingPoint(batch(tmp_path, ASSAY | changes), batches(starts), {"assay": assay})
    if is_void:
        with pytest.raises(OddStartError, match=f"V is {volume:g} L, and trial 1 began at 1 L"):
            start.check({"V": volume})
    else:
        start.check({"V": volume})
