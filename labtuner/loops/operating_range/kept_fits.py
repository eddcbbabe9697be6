"""Carries each operating point's twin in the memo, so that only a point with new data is fitted again."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from labtuner.log.json_records import from_plain, to_json
from labtuner.loops.blocks.blocks import Block
from labtuner.loops.design.process import Process
from labtuner.loops.findings.diagnosis import find
from labtuner.loops.operating_range.points import Point
from labtuner.loops.records import LoopFinding
from labtuner.loops.search.analysis import analyse, fit_with_two_gains
from labtuner.records import Trace, Tuning
from labtuner.twin.linear.segments import Recording
from labtuner.twin.linear.twin import LinearTwin, NoResponse

POINTS = "operating_points"
"""The key under which the memo holds them."""


@dataclass(frozen=True)
class _Kept:
    digest: str
    twin: LinearTwin
    doubt: str
    findings: list[LoopFinding]


class KeptFits:
    def __init__(self, memo: Mapping[str, Any], block: Block, seed: int) -> None:
        self._before, self._block, self._seed = memo.get(POINTS, {}), block, seed
        self.memo: dict[str, Any] = {POINTS: {}}

    def point(self, setpoint: float, runs: Sequence[tuple[Tuning | None, Trace]]) -> Point:
        block, tests, key = self._block, [trace for _, trace in runs], repr(setpoint)
        before = from_plain(_Kept, self._before[key]) if key in self._before else None
        digest = self._digest(runs)
        kept = before if before and before.digest == digest else None

        def fit(recordings: Sequence[Recording], seed: int, earlier: Process | None) -> LinearTwin:
            twins.append(kept.twin if kept else fit_with_two_gains(recordings, seed, earlier))
            return twins[-1]

        twins: list[LinearTwin] = []
        try:
            analysis = analyse(
                block.section, block, runs, self._seed, before.twin.models[0] if before else None, fit
            )
        except NoResponse as reason:
            return Point(setpoint, tests, problem=str(reason))
        if kept is None:
            findings = find(tests, block.op_range, analysis.model.dead_time_s, analysis.twin.two_gains)
            # Whether any tuning is robust does not depend on the aim, and "load" is the quickest.
            for_loads = replace(analysis.design, block=analysis.design.block.changed({"aim": "load"}))
            kept = _Kept(digest, twins[-1], replace(analysis, design=for_loads).doubt, findings)
        self.memo[POINTS][key] = json.loads(to_json(kept))
        return Point(setpoint, tests, analysis, kept.doubt, kept.findings)

    def _digest(self, runs: Sequence[tuple[Tuning | None, Trace]]) -> str:
        digest = hashlib.sha256(to_json([self._block.section.model_dump(), self._seed]).encode())
        for _, trace in runs:
            digest.update(trace.time_s.tobytes() + trace.columns["PV"].tobytes())
        return digest.hexdigest()
