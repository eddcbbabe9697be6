"""The batch reactors of `reactors`, without the sensor of their product. The lab reports a yield instead."""

import tomllib

import tomlkit
from reactors.cases import CASES
from reactors.studies import write_study

from labtuner.study import load_study

# By reactor: the sensor that is taken away, and the range that a user would state for the yield.
DEVELOPMENT = {"park_ramirez": ("P", 45), "lee_ramirez": ("P", 9)}
HELD_ASIDE = {"ethanol": ("P", 30000), "cott_macchietto": ("C", 8)}
REACTORS = DEVELOPMENT | HELD_ASIDE

# The standard deviation of the lab's analysis, as a share of the yield's range.
LAB_NOISE = 0.005
# With no model, an engineer would have `bo` tune a recipe: each input in so many steps.
RECIPE_STEPS = 4

_RESULTS = """

def results(x, p):
    return {{"yield": {aim}}}
"""
_RECIPE = """
class Controller:
    def begin(self, tuning):
        self.tuning, self.steps = tuning, 0

    def step(self, measured):
        part, self.steps = min(self.steps * {parts} // {steps}, {parts} - 1), self.steps + 1
        return {{name: self.tuning[f"{{name}}_level_{{part}}"] for name in {inputs}}}
"""


def lab_study(name, search, seed, folder, overrides=None):
    """`search` is `graybox`, `learnt` or `bo`. Only the gray-box study says what the yield `equals`."""
    case, (product, most) = CASES[name], REACTORS[name]
    write_study(name, "graybox_mpc" if search == "graybox" else "learnt_mpc", seed, folder)
    study = tomllib.loads((folder / "study.toml").read_text(encoding="utf-8"))
    aim = " ".join(f"x.{word}" if word.isidentifier() else word for word in case.aim.split())
    with (folder / "plant.py").open("a", encoding="utf-8") as plant:
        plant.write(_RESULTS.format(aim=aim))
    del study["signals"][product], study["rig"]["noise"][product], study["controller"]["maximize"]
    study["rig"]["noise"]["yield"] = noise = LAB_NOISE * most
    study["results"] = {"yield": {"range": [0, most], "noise": noise}}
    study["objective"] = {"maximize": "yield"}
    if search == "graybox":
        study["results"]["yield"]["equals"] = f"final({case.aim})"
    if search == "bo":
        recipe = _RECIPE.format(parts=RECIPE_STEPS, steps=case.steps, inputs=list(case.inputs))
        (folder / "recipe.py").write_text(recipe, encoding="utf-8")
        study["controller"], study["search"]["strategy"] = {"kind": "recipe.py"}, "bo"
        study["parameters"] = {
            f"{each}_level_{part}": {"low": low, "high": high, "present": safe}
            for each, (low, high, safe) in case.inputs.items()
            for part in range(RECIPE_STEPS)
        }
    (folder / "study.toml").write_text(tomlkit.dumps(study), encoding="utf-8")
    return load_study(folder / "study.toml", overrides or {})
