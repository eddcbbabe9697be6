"""The fermentation of Chen and Hwang, whose sugar can run out within a sample. An hour is a second here."""

from labtuner.study import parse_study

EQUATIONS = """
states = {{"X": 1.0, "S": 150.0, "P": 0.0, "V": 10.0}}
inputs = ["u"]
constants = {{"growth": {growth}}}
def derivatives(x, u, p):
    grown = p.growth / (1 + x.P / 16) * x.S / (0.22 + x.S) * x.X
    made, d = 1 / (1 + x.P / 71.5) * x.S / (0.44 + x.S) * x.X, u.u / x.V
    return {{"X": grown - d * x.X, "S": d * (150 - x.S) - 10 * grown, "P": made - d * x.P, "V": u.u}}
"""
STUDY = """
format = 1
rig = { driver = "sim", plant = "plant.py", speed = "max" }
experiment = { sample_time_s = 1, steps = 54 }
controller = { kind = "graybox_mpc", model = "model.py", backoff = 0.002 }
parameters = { growth = { low = 0.1, high = 0.6, scale = "log" } }
objective = { maximize = "final(P * V)" }
constraints = { full = { signal = "V", high = 200 } }
[signals]
X = { range = [0, 20] }
S = { range = [0, 160] }
P = { range = [0, 150] }
V = { range = [0, 250] }
u = { range = [0, 12], input = true, safe = 1 }
"""
GROWTH = 0.408


def fermentation(folder, believed=GROWTH, changes=None):
    (folder / "plant.py").write_text(EQUATIONS.format(growth=GROWTH), encoding="utf-8")
    (folder / "model.py").write_text(EQUATIONS.format(growth=believed), encoding="utf-8")
    overrides = {"parameters.growth.present": believed} | (changes or {})
    return parse_study(STUDY, folder, "fermentation.toml", overrides)
