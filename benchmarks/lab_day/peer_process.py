"""BayBE or Xopt in their own environment. Each line on stdin is a whole question, and gets one line back.

A question has the `seed`, the `rows` so far, the `context`, and whether it is `final`. A row is the
parameters and the context, each scaled to [0, 1], and the yield. The final answer maximises the model's mean.
"""

import json
import sys
import warnings
from contextlib import redirect_stdout

import pandas as pd
import torch


def baybe(names, data, context, final):
    from baybe.acquisition import PosteriorMean
    from baybe.constraints import ContinuousLinearConstraint
    from baybe.parameters import NumericalContinuousParameter
    from baybe.recommenders import BotorchRecommender
    from baybe.searchspace import SearchSpace
    from baybe.targets import NumericalTarget

    held = ContinuousLinearConstraint(parameters=["context"], operator="=", coefficients=[1.0], rhs=context)
    space = SearchSpace.from_product(
        [NumericalContinuousParameter(n, (0, 1)) for n in [*names, "context"]], [held]
    )
    recommender = BotorchRecommender(**({"acquisition_function": PosteriorMean()} if final else {}))
    return recommender.recommend(1, space, NumericalTarget("result").to_objective(), data).iloc[0]


def xopt(names, data, context, final):
    from xopt import VOCS
    from xopt.generators.bayesian import ExpectedImprovementGenerator, UpperConfidenceBoundGenerator

    vocs = VOCS(variables={name: [0, 1] for name in names}, objectives={"result": "MAXIMIZE"})
    kind, more = (
        (UpperConfidenceBoundGenerator, {"beta": 0.0}) if final else (ExpectedImprovementGenerator, {})
    )
    generator = kind(vocs=vocs, fixed_features={"context": context}, **more)
    generator.gp_constructor.use_low_noise_prior = False
    generator.add_data(data)
    return generator.generate(1)[0]


def main():
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    peer = {"baybe": baybe, "xopt": xopt}[sys.argv[1]]
    for question in map(json.loads, sys.stdin):
        torch.manual_seed(question["seed"])
        names = [f"x{at}" for at in range(len(question["rows"][0]) - 2)]
        data = pd.DataFrame(question["rows"], columns=[*names, "context", "result"])
        with redirect_stdout(sys.stderr):
            point = peer(names, data, question["context"], question["final"])
        print(json.dumps([float(point[name]) for name in names]), flush=True)


if __name__ == "__main__":
    main()
