"""A case's process and PLC, scan by scan in plain floats, and the tags by which labtuner reaches them."""

import math
import random
from collections import defaultdict, deque

from .description import FILTER_RATIO, RESTING_OP, Curved


class _Line:
    """A dead time and lags in a row. A lag after the first is driven by the scan's mean of the one before."""

    def __init__(self, longest_delay, lags, resting=0.0):
        self._past = deque([resting] * (int(longest_delay) + 2), maxlen=int(longest_delay) + 2)
        self.states = [resting] * lags

    def scan(self, value, delay, sections):
        """`delay` is in scans. A section is what a lag keeps of its state, and takes of its input."""
        past, states, whole = self._past, self.states, int(delay)
        past.appendleft(value)
        value = past[whole] + (delay - whole) * (past[whole + 1] - past[whole])
        for place, (keeps, takes) in enumerate(sections):
            before = states[place]
            states[place] = keeps * before + takes * value
            value = (before + states[place]) / 2
        return states[-1]


def _lag(lag_s, scan_s):
    keeps = math.exp(-scan_s / lag_s)
    return keeps, 1 - keeps


class _LinearProcess:
    def __init__(self, case):
        self._loops, self._variables, self._paths = case.loops, {}, []
        self._upsets = [case.upset_of(index) for index in range(len(case.loops))]
        for path in case.process.paths:
            sections = [_lag(lag_s, case.scan_s) for lag_s in path.lags_s]
            sections += [(1.0, case.scan_s)] * path.integrates
            delay = path.delay_in_scans(case.scan_s)
            self._paths.append((path, _Line(delay, len(sections)), delay, sections))
        self.resting_ops = [sum(loop.op_range) / 2 for loop in case.loops]

    def scan(self, ops, drifts):
        """The true PVs at the next scan."""
        sources, self._variables = defaultdict(float, self._variables), defaultdict(float)
        for index, upset in enumerate(self._upsets):
            sources[index] = ops[index] - RESTING_OP
            sources[upset] += drifts[index]
        for path, line, delay, sections in self._paths:
            self._variables[path.target] += path.gain * line.scan(sources[path.source], delay, sections)
        return [loop.setpoint + self._variables[loop.name] for loop in self._loops]


class _CurvedProcess:
    def __init__(self, case):
        self._curves, self._scan_s = case.process, case.scan_s
        curves, self.resting_ops = case.process, [case.process.resting_op(case.loops[0].setpoint)]
        longest_s = max(curves.dead_time_s(curves.valve(op)) for op in (0, 100))
        self._line = _Line(longest_s / case.scan_s + 1, 2, curves.valve(self.resting_ops[0]))

    def scan(self, ops, drifts):
        curves, scan_s, flow = self._curves, self._scan_s, self._line.states[-1]
        sections = _lag(curves.valve_lag_s, scan_s), _lag(curves.lag_s(flow), scan_s)
        wanted = curves.valve(min(max(ops[0] + drifts[0], 0.0), 100.0))
        return [curves.sensor(self._line.scan(wanted, curves.dead_time_s(flow) / scan_s, sections))]


class Block:
    """The `isa` block with backward differences. It is bumpless, and does not wind up."""

    def __init__(self, loop, pid, op, scan_s):
        self.loop, self.automatic, self._scan_s = loop, True, scan_s
        self.tags = {"PV": loop.setpoint, "SP": loop.setpoint, "OP": op}
        self.tags |= dict(zip(("Kp", "Ti", "Td"), pid, strict=True))
        self.integral, self._derivative, self._gain = op, 0.0, pid.gain

    @property
    def pid(self):
        return self.tags["Kp"], self.tags["Ti"], self.tags["Td"]

    def scan(self, pv):
        tags, loop, scan_s, (gain, ti_s, td_s) = self.tags, self.loop, self._scan_s, self.pid
        rise, tags["PV"] = loop.direction * (pv - tags["PV"]), pv
        if not self.automatic:
            return
        error, filter_s, (low, high) = loop.direction * (tags["SP"] - pv), td_s / FILTER_RATIO, loop.op_range
        self._derivative = (filter_s * self._derivative - gain * td_s * rise) / (filter_s + scan_s)
        held, self._gain = self.integral + (self._gain - gain) * error, gain
        others, grown = gain * error + self._derivative, held + gain * scan_s / ti_s * error
        self.integral = min(max(grown, min(held, low - others)), max(held, high - others))
        tags["OP"] = min(max(others + self.integral, low), high)


class Plant:
    """The registers change once in each scan. Each drift is a random walk that is drawn back to 0."""

    def __init__(self, case, tuning, drift, seed):
        self.case, self.time_s, self.scans, self.scans_at_a_limit = case, 0.0, 0, 0
        self.visited = {}
        """By each tuning that has run: the first loop's lowest and highest set-point under it."""
        self._process = (_CurvedProcess if isinstance(case.process, Curved) else _LinearProcess)(case)
        self.blocks = [
            Block(*each, case.scan_s)
            for each in zip(case.loops, tuning, self._process.resting_ops, strict=True)
        ]
        self._pvs, self._drifts = [loop.setpoint for loop in case.loops], [0.0] * len(case.loops)
        self._keeps = math.exp(-case.scan_s / drift.time_s)
        self._kicks = [size * math.sqrt(1 - self._keeps**2) for size in drift.sizes]
        self._normal = random.Random(seed).gauss

    def advance(self, seconds):
        tuning, setpoint = tuple(block.pid for block in self.blocks), self.blocks[0].tags["SP"]
        low, high = self.visited.get(tuning, (setpoint, setpoint))
        self.visited[tuning] = min(low, setpoint), max(high, setpoint)
        self.time_s += seconds
        while self.scans * self.case.scan_s <= self.time_s:
            self._scan()

    def _scan(self):
        ops, normal, at_a_limit = [], self._normal, False
        for block, pv in zip(self.blocks, self._pvs, strict=True):
            loop = block.loop
            if loop.master is not None and self.blocks[loop.master].automatic:
                block.tags["SP"] = loop.sp_per_op * ops[loop.master]
            block.scan(pv + loop.noise * normal())
            ops.append(block.tags["OP"])
            at_a_limit |= ops[-1] in loop.op_range
        self._drifts = [
            self._keeps * at + kick * normal() for at, kick in zip(self._drifts, self._kicks, strict=True)
        ]
        self._pvs = self._process.scan(ops, self._drifts)
        self.scans, self.scans_at_a_limit = self.scans + 1, self.scans_at_a_limit + at_a_limit


class PlantTags:
    """A `labtuner.rig.SteppedTags`. `prefixes` gives, by a loop's index, what begins its tags' names."""

    description, simulated = "the benchmark's plant", True

    def __init__(self, plant, prefixes):
        self.advance = plant.advance
        self._registers = {
            prefix + role: (plant.blocks[index].tags, role)
            for index, prefix in prefixes.items()
            for role in plant.blocks[index].tags
        }

    def read(self, names):
        return {name: (register := self._registers[name])[0][register[1]] for name in names}

    def write(self, values):
        for name, value in values.items():
            tags, role = self._registers[name]
            tags[role] = value

    def nearest(self, name, value, low, high):
        return value

    def inspect(self, names):
        return []

    def begin(self, seed):
        """A plant cannot be put back to its beginning."""

    def open(self):
        """There is no link."""

    close = open
