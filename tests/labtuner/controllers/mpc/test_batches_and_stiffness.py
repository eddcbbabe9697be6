"""Plans that reach the end of a batch, and models that go to IPOPT, against optima in closed form."""

import itertools
import math

import numpy as np
import pytest
from control_cases import answers, experiment
from fermentation import fermentation
from studies import quick_study

from labtuner.controller import make_controller
from labtuner.controllers.batch import clock_stopped, is_costly, is_slow
from labtuner.controllers.mpc import blocks, interior_point, iterative_lqr, machine_code, multiple_shooting
from labtuner.study import parse_study

# Cells grow, or make product. To have most at the end, they grow until one time constant (20 s) before it.
# `lag` lies between the input and the cells, and at a millisecond makes the model stiff.
CULTURE = """
states = {{"X": 1.0, "P": 0.0, "acting": 0.0}}
inputs = ["u"]
constants = {{"rate": 0.05}}
def derivatives(x, u, p):
    share, following = (x.acting, (u.u - x.acting) * 1e3) if {stiff} else (u.u, 0)
    return {{"X": p.rate * share * x.X, "P": p.rate * (1 - share) * x.X, "acting": following}}
"""
STUDY = """
format = 1
rig = { driver = "sim", plant = "model.py", speed = "max" }
experiment = { sample_time_s = 2, steps = 30 }
controller = { kind = "graybox_mpc", model = "model.py" }
parameters = { rate = { low = 0.02, high = 0.1, present = 0.05 } }
objective = { maximize = "final(P)" }
search = { strategy = "best_measured" }
[signals]
X = { range = [0, 20] }
P = { range = [0, 10] }
u = { range = [0, 1], input = true, safe = 0 }
"""
STIFF_OR_NOT = pytest.mark.parametrize("stiff", [False, True])


def culture(folder, stiff, **overrides):
    (folder / "model.py").write_text(CULTURE.format(stiff=stiff), encoding="utf-8")
    return parse_study(STUDY, folder, "culture.toml", {k.replace("__", "."): v for k, v in overrides.items()})


@STIFF_OR_NOT
@pytest.mark.parametrize("aim", [None, "final(P)", "2 * P"])
def test_a_batch_judged_at_its_end_is_planned_to_its_end(tmp_path, stiff, aim):
    study = culture(tmp_path, stiff, **({"controller__maximize": aim} if aim else {}))
    assert experiment(study).score.objective == pytest.approx(math.e**2, rel=0.005)


@STIFF_OR_NOT
def test_a_stated_horizon_keeps_the_cost_of_each_sample(tmp_path, stiff):
    study = culture(tmp_path, stiff, controller__maximize="P", controller__horizon=5, controller__substeps=3)
    assert is_slow(make_controller(study)) == stiff
    assert experiment(study).score.objective == pytest.approx(0.05 * 60, rel=1e-3)


@pytest.mark.parametrize(("defaults", "made"), [("adapted", math.e**2), ("fixed", 0.05 * 60)])
def test_an_aim_that_the_objective_adds_up_is_planned_to_the_end(tmp_path, defaults, made):
    # Growing pays only after 20 s, which is just beyond a horizon of ten samples.
    aim, fine = "0.05 * (1 - u) * X", {"experiment__sample_time_s": 1, "experiment__steps": 60}
    given = {"controller__maximize": aim, "controller__defaults": defaults, **fine}
    study = culture(tmp_path, False, objective={"maximize": f"integral({aim})"}, **given)
    assert experiment(study).score.objective == pytest.approx(made, rel=0.01)


@pytest.mark.parametrize(
    ("aim", "objective"), [("-X", "mean(-P)"), ("(X - 3)^2", "ise(X - 3)"), ("abs(X - 3)", "iae(X - 3)")]
)
def test_an_aim_that_tracks_or_is_not_the_objective_keeps_its_short_horizon(tmp_path, aim, objective):
    study = culture(tmp_path, False, objective={"minimize": objective}, controller__minimize=aim)
    assert not make_controller(study).goal.whole_run


def test_a_plan_to_the_end_holds_an_unstable_plant_at_its_limit(tmp_path):
    # Left alone, X doubles in under two samples. The input can hold it up to 4.
    limit = {"most": {"signal": "X", "high": 3}}
    study = culture(tmp_path, False, constraints=limit, experiment__steps=100, controller__backoff=0.005)
    model = CULTURE.format(stiff=False).replace("p.rate * share * x.X", "5 * p.rate * (x.X - 4 * share)")
    (tmp_path / "model.py").write_text(model.replace("(1 - share) * x.X", "x.X / 4"), encoding="utf-8")
    trial = experiment(study)
    assert (trial.failed_solves, trial.score.feasible) == (0, True)
    assert trial.traces[0].columns["X"][20:].min() > 2.8


def test_the_first_plan_takes_the_better_of_two_valleys(tmp_path):
    # The product comes from a broad hill around u = 0.7, or twice as fast from a narrow one near the safe 0.
    study = culture(tmp_path, False)
    hills = "(casadi.exp(-(((share - 0.7) / 0.2) ** 2)) + 2 * casadi.exp(-(((share - 0.1) / 0.1) ** 2)))"
    model = CULTURE.format(stiff=False).replace("(1 - share) * x.X", hills)
    (tmp_path / "model.py").write_text("import casadi" + model, encoding="utf-8")
    assert experiment(study).score.objective == pytest.approx(2 * 0.05 * 60, rel=0.01)


def test_a_plan_makes_no_product_from_sugar_that_has_run_out(tmp_path):
    # The best feed gives about 20,400 g.
    score = experiment(fermentation(tmp_path)).score
    assert score.feasible
    assert score.objective == pytest.approx(20_400, rel=0.015)


def test_an_aim_may_mix_an_end_value_and_an_integral(tmp_path):
    # Growing for s seconds gives exp(s / 20) (60 - s) / 20 - 0.1 s, which is largest at 33.5.
    study = culture(tmp_path, True, objective={"maximize": "final(P) - 0.1 * integral(u)"})
    best = max(math.exp(s / 20) * (60 - s) / 20 - 0.1 * s for s in range(0, 60, 2))
    assert experiment(study).score.objective == pytest.approx(best, rel=0.005)


@STIFF_OR_NOT
@pytest.mark.parametrize(("formula", "high"), [("integral(u)", 20), ("final(X)", math.e), ("max(X)", math.e)])
def test_a_limit_on_the_whole_batch_is_kept(tmp_path, stiff, formula, high):
    limit = {"expression": formula, "high": high}
    score = experiment(culture(tmp_path, stiff, constraints={"most": limit}, controller__backoff=0.002)).score
    assert score.feasible
    assert score.objective == pytest.approx(2 * math.e, rel=0.02)


def test_samples_of_a_reset_bring_the_end_no_nearer(tmp_path):
    controller, start = make_controller(culture(tmp_path, False)), {"X": 1.0, "P": 0.0}
    controller.begin({"rate": 0.05})
    with clock_stopped(controller):
        assert [controller.step(start)["u"] for _ in range(30)][-1] == pytest.approx(1, abs=1e-3)
    assert [controller.step(start)["u"] for _ in range(30)][::29] == pytest.approx([1, 0], abs=1e-3)


def test_without_a_back_off_one_is_found_from_the_noise(tmp_path):
    noisy = {"rig__noise": {"X": 0.03}, "signals__X__noise": 0.03, "experiment__replicates": 10}
    trial = experiment(culture(tmp_path, False, constraints={"most": {"signal": "X", "high": 3}}, **noisy))
    # What is left of the noise is too little to hide a run that ends at the limit.
    ends = [trace.columns["X"][-8:].mean() for trace in trial.traces]
    assert 2.6 < min(ends) < max(ends) < 2.98


@pytest.mark.parametrize("text", ["sum(casadi.sin(x.P + n) for n in range(600))", "casadi.erfinv(x.P / 100)"])
def test_a_model_that_cannot_be_compiled_goes_to_ipopt(tmp_path, text):
    study = culture(tmp_path, False, experiment__steps=3, controller__maximize="P", controller__horizon=3)
    model = "import casadi" + CULTURE.format(stiff=False).replace("following}", f"1e-3 * {text}}}")
    (tmp_path / "model.py").write_text(model, encoding="utf-8")
    assert is_slow(make_controller(study))
    assert experiment(study).score.objective == pytest.approx(0.05 * 6, rel=0.01)


@pytest.mark.parametrize(("operator", "costly"), [("*", False), ("**", True)])
def test_fractional_powers_make_a_compiled_model_too_costly_for_a_search_without_a_time_limit(
    tmp_path, operator, costly
):
    aim = {"controller__maximize": "P", "controller__horizon": 10, "controller__substeps": 3}
    study = culture(tmp_path, False, **aim)
    terms = f"1e-3 * sum((x.X + n) {operator} 0.7 for n in range(10))}}"
    (tmp_path / "model.py").write_text(CULTURE.format(stiff=False).replace("following}", terms), "utf-8")
    controller = make_controller(study)
    assert not is_slow(controller)
    assert is_costly(controller) == costly


@pytest.mark.parametrize(("name", "steps"), [("cstr_graybox", 12), ("heater_narx", 6)])
def test_ipopt_takes_over_where_llvm_does_not_work(name, steps, monkeypatch):
    def refuse(_):
        raise OSError("this computer forbids executable memory")

    study = quick_study(name, experiment__steps=steps)
    tuning = study.space.present or study.space.from_unit(np.full(len(study.space.free), 0.6))
    compiled = experiment(study, tuning)
    monkeypatch.setattr(machine_code, "_engine", refuse)
    monkeypatch.setattr(iterative_lqr, "_compiled", iterative_lqr._compiled.__wrapped__)
    monkeypatch.setattr(machine_code, "column_code", machine_code.column_code.__wrapped__)
    monkeypatch.setattr(multiple_shooting, "column_code", machine_code.column_code)
    monkeypatch.setattr(multiple_shooting, "_methods", multiple_shooting._Methods)
    assert is_slow(make_controller(study))
    trial = experiment(study, tuning)
    assert trial.failed_solves == 0
    assert trial.score.objective == pytest.approx(compiled.score.objective, rel=0.01)


@pytest.mark.parametrize(("moves", "samples"), [(80, 80), (12, 80), (12, 1000), (12, 7), (1, 1)])
def test_blocks_cover_the_run(moves, samples):
    lengths, is_last, *_ = blocks.stages(moves, 0, samples).T
    assert lengths.sum() == pytest.approx(samples)
    assert lengths[0] == 1
    assert (is_last.sum(), lengths[is_last.argmax() + 1 :].sum()) == (1, 0)


def test_a_plan_stays_clear_of_a_pole_just_below_an_amount_that_runs_out(tmp_path):
    # Upkeep takes S down to -0.0045, where the cells shrink. Beyond the pole at -0.05 they would grow again.
    study = culture(tmp_path, False)
    (tmp_path / "model.py").write_text(
        """
states = {"X": 1.0, "P": 0.0, "S": 0.5}
inputs = ["u"]
constants = {"rate": 0.05}
def derivatives(x, u, p):
    growth = p.rate * x.S / (0.05 + x.S)
    return {"X": growth * x.X, "P": 0.01 * x.X, "S": 0.3 * u.u - (growth + 0.005) * x.X}
""",
        encoding="utf-8",
    )
    rates = make_controller(study).problem.rates
    growths = [float(rates([1, 0, substrate], 0, 0.05)[0]) for substrate in (0.5, 0, -0.04, -0.06, -1)]
    assert growths[0] == pytest.approx(2 * 0.05 * 0.5 / 0.55)
    assert growths == sorted(growths, reverse=True)


def test_collocation_answers_bit_for_bit_in_a_batch_as_on_the_rig(tmp_path):
    study = culture(tmp_path, True, constraints={"most": {"signal": "X", "high": 3}})
    tunings, random = [{"rate": rate} for rate in np.linspace(0.02, 0.1, 5)], np.random.default_rng(0)
    history = [{"X": random.uniform(2.7, 3, 5), "P": random.uniform(0, 1, 5)} for _ in range(6)]
    history[2]["X"][0] = np.nan
    batch = make_controller(study).batch(tunings)
    together = np.array([batch.step(measured)["u"] for measured in history])
    assert len(np.unique(together)) > 20
    for at in (1, 4):
        alone = answers(study, tunings[at], [{n: v[at] for n, v in each.items()} for each in history])
        assert [each["u"] for each in alone] == together[:, at].tolist()


def test_ipopt_takes_a_problem_on_which_the_compiled_method_fails(tmp_path, monkeypatch):
    real, calls = interior_point.solve, itertools.count()

    def cut_short_at_times(evaluate, layout, plans, tied, barrier, iterations):
        return real(evaluate, layout, plans, tied, barrier, iterations if next(calls) % 30 > 20 else 0)

    monkeypatch.setattr(interior_point, "solve", cut_short_at_times)
    trial = experiment(culture(tmp_path, True))
    assert (trial.failed_solves, trial.score.objective) == (0, pytest.approx(math.e**2, rel=0.005))


def test_a_plan_that_has_not_converged_is_not_applied(tmp_path, monkeypatch):
    monkeypatch.setattr(multiple_shooting, "_methods", multiple_shooting._Methods)
    monkeypatch.setattr(multiple_shooting, "_COLD_ITERATIONS", 1)
    assert answers(culture(tmp_path, True), {"rate": 0.05}, [{"X": 1.0, "P": 0.0}]) == [None]
