"""The shapes of the cases, so that each half only has to give numbers.

`blocks` has a word for each loop, "PI" or "PID". `faults` has one too, for what is wrong with its present
tuning. `clarity` is the step over the sensor's noise.
"""

import math
from dataclasses import replace

from .description import Case, Curved, Loop, Network, Path

PAIR, WRONG_PAIR, TRIPLE, FOUR, CASCADE, NONLINEAR = FAMILIES = (
    "pairs",
    "wrongly paired",
    "three loops",
    "four loops",
    "cascades",
    "nonlinear",
)


def _loop(name, setpoint, step, gain, block, fault, clarity, **keys):
    keys = {"band": 3 * step} | keys
    direction, derivative = math.copysign(1, gain), block == "PID"
    noise = step / clarity
    return Loop(
        name, setpoint, step, noise=noise, direction=direction, derivative=derivative, present=fault, **keys
    )


def _words(given):
    return given.split() if isinstance(given, str) else given


def _path(source, target, entry, unit_s=1.0, scale=1.0):
    gain, lags, dead_time = entry
    lags = lags if isinstance(lags, tuple) else (lags,)
    return Path(source, target, gain * scale, tuple(lag * unit_s for lag in lags), dead_time * unit_s)


def matrix(name, rows, scan_s, blocks, faults, clarity=100, unit_s=1.0, per_percent=(1, 1, 1, 1)):
    """An entry of `rows` is (gain, lags, dead time), a list of such to be added up, or None.

    Times are in `unit_s`, and `per_percent` is the size of each valve. A step is what 3% of OP does.
    """
    paths, loops = [], []
    for index, (row, block, fault) in enumerate(zip(rows, _words(blocks), _words(faults), strict=True)):
        target = "abcd"[index]
        for source, entry in enumerate(row):
            terms = entry if isinstance(entry, list) else [entry] * bool(entry)
            paths += [_path(source, target, term, unit_s, per_percent[source]) for term in terms]
        gain = sum(path.gain for path in paths if (path.source, path.target) == (index, target))
        step = float(f"{3 * abs(gain):.2g}")
        loops.append(_loop(target, round(12 * step, 6), step, gain, block, fault, clarity))
    return Case(name, {2: PAIR, 3: TRIPLE, 4: FOUR}[len(rows)], Network(tuple(paths)), tuple(loops), scan_s)


def wrongly_paired(case):
    """A negative relative gain leaves the pair stable only if one loop acts against its own path's sign."""
    first, second = case.loops
    return replace(case, family=WRONG_PAIR, loops=(first, replace(second, direction=-second.direction)))


def quadruple_tank(name, shares, gains, lags_s, *others, **keys):
    """Each pump sends its share to its own tank, and the rest through the tank above the other's.

    `lags_s` are those of the two lower tanks, and then of the tanks above them. The pumps take 3 s, and the
    pipes 2 s.
    """
    rows = [
        [
            (gains[tank] * shares[pump], (3, lags_s[tank]), 2)
            if pump == tank
            else (gains[tank] * (1 - shares[pump]), (3, lags_s[tank + 2], lags_s[tank]), 2)
            for pump in (0, 1)
        ]
        for tank in (0, 1)
    ]
    return matrix(name, rows, *others, **keys)


def level_and_flow(name, to_level, to_flow, rate, scan_s, blocks, faults, clarity=100):
    """The entries lead from each valve to the net inflow, and to the flow. The level rises at `rate`."""
    paths = [_path(valve, "inflow", entry) for valve, entry in enumerate(to_level)]
    paths += [_path(valve, "flow", entry) for valve, entry in enumerate(to_flow)]
    paths.append(Path("inflow", "level", rate, (), 2 * scan_s, integrates=True))
    gains, words = (to_level[0][0], to_flow[1][0]), zip(_words(blocks), _words(faults), strict=True)
    loops = (
        _loop(loop, 50.0, step, gain, *own, clarity)
        for loop, step, gain, own in zip(("level", "flow"), (3.0, 4.0), gains, words, strict=True)
    )
    return Case(name, PAIR, Network(tuple(paths)), tuple(loops), scan_s)


def cascade(name, inner, outer, scan_s, blocks, faults, step=3.0, span=100.0, clarity=100, **options):
    """`inner` leads from the valve to the slave's PV, whose range is `span`, and `outer` on to the master's.

    The words are the master's, then the slave's. With `percent`, the master's OP runs from 0 to 100 and is
    scaled to the span. With `level`, `outer` integrates. `back` leads from the master's PV to the slave's.
    """
    paths = [_path(1, "inner", inner), replace(_path("inner", "outer", outer), integrates="level" in options)]
    paths += [_path("outer", "inner", options["back"])] if "back" in options else []
    (master_block, slave_block), (master_fault, slave_fault) = _words(blocks), _words(faults)
    top = 100.0 if "percent" in options else span
    master = _loop("outer", 60.0, step, outer[0], master_block, master_fault, clarity, op_range=(0.0, top))
    keys = {"band": 0.3 * span, "master": 0, "sp_per_op": span / top}
    slave = _loop("inner", span / 2, span / 25, inner[0], slave_block, slave_fault, clarity, **keys)
    return Case(name, CASCADE, Network(tuple(paths)), (master, slave), scan_s)


def nonlinear(name, process, points, home, step, scan_s, block, fault, clarity=100):
    gain = process.paths_at(home)[0].gain
    loop = _loop("", home, step, gain, block, fault, clarity, operating_points=points)
    return Case(name, NONLINEAR, process, (loop,), scan_s)


def _linear_valve(op):
    return op / 100


def _between(ends):
    return lambda flow: ends[0] + (ends[1] - ends[0]) * flow


def _steady(valve, sensor, lags_s, dead_time_s):
    return Curved(valve, sensor, lambda _: lags_s[0], lambda _: dead_time_s, lags_s[1])


def equal_percentage(rangeability, lags_s, dead_time_s, ends=(0, 100)):
    """`ends` are PV at no flow and at full flow."""
    return _steady(lambda op: rangeability ** (op / 100 - 1), _between(ends), lags_s, dead_time_s)


def quick_opening(bend, lags_s, dead_time_s, ends=(0, 100)):
    """The gain falls by e^bend from shut to open."""
    return _steady(
        lambda op: math.expm1(-bend * op / 100) / math.expm1(-bend), _between(ends), lags_s, dead_time_s
    )


def split_range(share, lags_s, dead_times_s, valve_lag_s, ends=(0, 100)):
    """The lower half of OP gives `share` of the range. Each half has its own lag and dead time."""
    return Curved(
        lambda op: share * op / 50 if op < 50 else share + (1 - share) * (op / 50 - 1),
        _between(ends),
        lambda flow: lags_s[flow > share],
        lambda flow: dead_times_s[flow > share],
        valve_lag_s,
    )


def conical_tank(full_lag_s, stub, valve_lag_s, dead_time_s):
    """The outflow goes as the root of the level. The radius at the bottom is `stub` times that at the top."""
    return Curved(
        _linear_valve,
        lambda flow: 100 * flow**2,
        lambda flow: full_lag_s * max(flow, 0.01) * (stub + (1 - stub) * flow**2) ** 2,
        lambda _: dead_time_s,
        valve_lag_s,
    )


def titration(steepness, lags_s, dead_time_s, ends=(2, 12)):
    """The gain at the middle is about `steepness` times that at the ends."""

    def sensor(flow):
        return _between(ends)((1 + math.asinh(steepness * (2 * flow - 1)) / math.asinh(steepness)) / 2)

    return _steady(_linear_valve, sensor, lags_s, dead_time_s)


def flow_dependent(lags_s, dead_time_s, ends=(0, 100)):
    """The lag and the dead time are those at full flow, and go as one over the flow, which never stops."""
    return Curved(
        lambda op: 0.1 + 0.9 * op / 100,
        _between(ends),
        lambda flow: lags_s[0] / flow,
        lambda flow: dead_time_s / flow,
        lags_s[1],
    )
