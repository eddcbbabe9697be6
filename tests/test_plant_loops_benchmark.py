"""Evidence that the judge of benchmarks/plant_loops is true, and that it judges the plant that is run."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def part(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return lambda name: import_module(f"plant_loops.{name}")


@pytest.fixture
def case_named(part):
    return lambda name: next(case for case in part("development").CASES if case.name == name)


def nearly_continuous(part, case, scan_s):
    """With the half scan that sampling adds taken off each dead time."""
    paths = tuple(replace(path, dead_time_s=path.dead_time_s - scan_s / 2) for path in case.process.paths)
    return part("judge").Judge(replace(case, scan_s=scan_s, process=replace(case.process, paths=paths)))


def test_luybens_tuning_of_wood_berry_has_its_known_joint_peak(part, case_named):
    judge = nearly_continuous(part, case_named("wood_berry"), 0.05)
    # The case's valves are a tenth of the published size.
    published = ((3.75, 8.29, 0), (0.75, 23.6, 0))
    assert judge.verdict(published).peak == pytest.approx(1.95, abs=0.01)
    assert np.array(part("rivals").blt(judge, 2.55)) == pytest.approx(np.array(published), rel=0.02)


def test_the_optimum_of_one_loop_is_the_calculated_one(part):
    description = part("description")
    loop = description.Loop("a", 50, 5, 15, 0.01, 1, False, "slack")
    process = description.Network((description.Path(0, "a", 2, (4,), 0.205),))
    judge = nearly_continuous(part, description.Case("", "", process, (loop,), 1), 0.005)
    (best,) = part("optimum").optimum(judge, [(description.Pid(1, 4),)], [False])
    assert best[:2] == pytest.approx((4.0, 0.955), rel=0.01)


def test_a_pair_that_needs_both_loops_in_automatic_has_no_finite_peak(part, case_named):
    judge, tuning = part("judge").Judge(case_named("four_tanks_crossed")), ((2.5, 70, 0), (0.15, 90, 0))
    assert judge.is_stable(tuning, judge.case.points, (0, 1))
    assert judge.verdict(tuning).peak == np.inf


@pytest.mark.parametrize(
    ("name", "tuning"),
    [
        ("level_and_flow", ((4, 25, 0), (0.7, 1.2, 0))),
        ("jacket_acted_on", ((2, 17, 4), (3, 7, 0.5))),
        ("long_pipe", ((1.3, 7, 1),)),
    ],
)
def test_the_judges_load_error_is_the_plants(part, case_named, name, tuning):
    case, errors = case_named(name), []
    tuning = tuple(part("description").Pid(*each) for each in tuning)
    calm = part("references").Drift([0] * len(tuning), 1.0)
    for point in case.points:
        loops = [replace(loop, noise=0) for loop in case.loops]
        there = replace(case, loops=(replace(loops[0], setpoint=point), *loops[1:]))
        for index, loop in enumerate(there.loops):
            plant, error = part("plant").Plant(there, tuning, calm, 0), 0.0
            if loop.master is not None:
                plant.blocks[loop.master].automatic = False
            plant.advance(case.scan_s / 2)
            plant.blocks[index].integral += 0.01
            for _ in range(2000):
                plant.advance(case.scan_s)
                error += case.scan_s * abs(plant.blocks[index].tags["PV"] - loop.setpoint) / 0.01
            errors.append(error)
    expected = np.exp(np.mean(np.log(errors)))
    assert part("judge").Judge(case).load_error(tuning) == pytest.approx(expected, rel=0.005)
