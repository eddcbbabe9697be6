"""Models to start a fit from: plain lags, and a fitted model with new scales or more to it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from labtuner.controllers.mpc.learnt.dynamics import Features, linearise
from labtuner.controllers.mpc.learnt.model import Model, Noise
from labtuner.records import Array
from labtuner.twin.black_box import priors
from labtuner.twin.black_box.estimate import BlackBox
from labtuner.twin.estimation.fitting import Fit
from labtuner.twin.runs import PriorKnowledge, Run

# A product's factors level off at this many times the data's swing, so that far from the data the model
# grows no faster than a linear one.
_SATURATION = 3.0
_NARROWEST_SWITCH = 0.02


def features_for(variables: int, curved: bool, switches: Array | None = None) -> Features:
    """The constant and the variables; if `curved`, also the products of any two of them.

    Each of `switches` [switches, 3] is a variable, a middle and a width: a smooth step, which is a feature
    by itself and times each variable. With them a gain can change with a variable in any way.
    """
    every, switches = np.arange(variables), np.zeros((0, 3)) if switches is None else switches
    pairs = [(0, factor) for factor in range(1 + variables)]
    if not curved:
        return Features(np.zeros((0, 4)), np.array(pairs, np.int64))
    levelled = (1 + variables + every).tolist()
    pairs += [(a, b) for a in levelled for b in levelled if a <= b]
    pairs += [(a, 1 + 2 * variables + at) for at in range(len(switches)) for a in (0, *levelled)]
    curves = [[variable, 0.0, _SATURATION, _SATURATION] for variable in every] + [[*s, 1.0] for s in switches]
    return Features(np.array(curves, float), np.array(pairs, np.int64))


def switches_of(model: Model) -> Array:
    """[switches, 3], as `features_for` takes them."""
    return model.features.curves[model.states + model.inputs :, :3]


def is_curved(model: Model) -> bool:
    return len(model.features.curves) > 0


def scales(runs: Sequence[Run], known: PriorKnowledge) -> tuple[Array, Array]:
    """The middle and half the swing of each output and input, in plant units."""
    values = np.vstack([np.hstack([run.outputs, run.inputs]) for run in runs])
    outputs = np.full(len(known.noise), np.nan)
    low = np.fmin(np.fmin.reduce(values), np.r_[outputs, known.resting])
    high = np.fmax(np.fmax.reduce(values), np.r_[outputs, known.resting])
    # A sluggish loop uses little of its inputs' range, but the next tuning may use all of it.
    least = np.r_[outputs, known.spans[len(outputs) :] / 4]
    # A few samples say as little of a signal's swing.
    for at, middle in known.sampled.items():
        least[at] = known.spans[at] / 4
        if np.isnan(low[at]):
            low[at] = high[at] = middle
    centre, scale = (low + high) / 2, np.fmax((high - low) / 2, least)
    return centre, np.where(scale > 0, scale, known.spans / 2)


def first_guess(runs: Sequence[Run], known: PriorKnowledge, delay_steps: float) -> BlackBox:
    """Plain lags at rest, scaled to the runs."""
    (centre, scale), outputs = scales(runs, known), len(known.noise)
    noise = priors.first_noise(outputs, 0, known.noise / scale[:outputs], known.steps)
    features, step = features_for(len(centre), False), min(8 / known.steps, 0.5)
    model = _blank(Model(outputs, 0, features, step, centre, scale, np.zeros(0), noise))
    parts = model.parts()
    parts.start[:] = np.nan_to_num(model.scaled_outputs(runs[0].outputs[0]))
    parts.weights[:, 0] = parts.start
    parts.weights[:, 1 : 1 + model.states] = -np.eye(model.states)
    parts.before[:] = np.nan_to_num(model.scaled_inputs(known.resting))
    parts.delays[:] = delay_steps * model.step
    return BlackBox.of(model, priors.first_weight_sd(model), known)


def loosened(guess: BlackBox, share: float) -> BlackBox:
    """With at least this share of a first guess's noise, which lets a fit leave a poor local optimum."""
    model, known = guess.model, guess.known
    noise, first = model.noise, priors.first_noise(model.outputs, model.hidden, known.noise, known.steps)
    process, start = (
        np.maximum(noise.process, share * first.process),
        np.maximum(noise.start, share * first.start),
    )
    return BlackBox.of(
        replace(model, noise=noise._replace(process=process, start=start)),
        guess.weight_sd,
        known,
        guess.effects,
    )


def grown(
    guess: BlackBox,
    random: np.random.Generator,
    hidden: int = 0,
    curved: bool = False,
    switch: Array | None = None,
) -> BlackBox:
    """The same dynamics with so many more `hidden` states, with products, or with one more `switch` [3].

    A new state is a lag of the other variables, which nothing reads yet.
    """
    model, states = guess.model, guess.model.states + hidden
    moved = np.r_[np.arange(model.states), states + np.arange(model.inputs)]
    switches = np.vstack([switches_of(model), *([] if switch is None else [switch])])
    switches[:, 0] = moved[switches[:, 0].astype(int)]
    variables = states + model.inputs
    features = features_for(variables, curved or is_curved(model), switches)
    at = [model.states] * hidden
    noise = model.noise._replace(
        process=np.insert(model.noise.process, at, 0.0), start=np.insert(model.noise.start, at, 1e-4)
    )
    larger = _blank(replace(model, hidden=model.hidden + hidden, features=features, noise=noise))
    factors = np.r_[0, 1 + moved, 1 + variables + moved, 1 + 2 * variables + np.arange(len(switches))]
    columns = _columns(features, factors[model.features.pairs])
    old, new, prior_sd = model.parts(), larger.parts(), priors.first_weight_sd(larger)
    new.weights[: model.states, columns], prior_sd[: model.states, columns] = old.weights, guess.weight_sd
    for state in range(model.states, states):
        rate = np.exp(random.uniform(np.log(0.3), np.log(max(min(20.0, 0.7 / model.step), 0.4))))
        mix = random.normal(0, 0.4, len(moved))
        mix[model.states :] = random.choice([-1.0, 1.0], model.inputs)
        new.weights[state, 1 + moved] = rate * mix
        new.weights[state, 1 + state] = -rate
        new.start[state] = mix @ np.r_[old.start, old.before]
    new.delays[:], new.before[:], new.start[: model.states] = old.delays, old.before, old.start
    effects = np.insert(guess.effects, [1 + model.states] * hidden, 0.0, axis=-1)
    return BlackBox.of(larger, prior_sd, guess.known, effects)


def with_free_level(guess: BlackBox, random: np.random.Generator) -> BlackBox:
    """The same dynamics, read from hidden copies of the outputs.

    An output that starts higher then stays higher, as it does in a warmer room or with a sensor's offset.
    """
    outputs, states = guess.model.outputs, guess.model.states
    larger = grown(guess, random, hidden=outputs)
    model, parts = larger.model, larger.model.parts()
    swapped = np.arange(variables := model.states + model.inputs)
    swapped[:outputs], swapped[states : states + outputs] = states + np.arange(outputs), np.arange(outputs)
    switches = switches_of(model)
    switches[:, 0] = swapped[switches[:, 0].astype(int)]
    factors = np.r_[0, 1 + swapped, 1 + variables + swapped, 1 + 2 * variables + np.arange(len(switches))]
    for table in (parts.weights, larger.weight_sd):
        table[:] = table[:, _columns(model.features, factors[model.features.pairs])]
        table[states:] = table[:outputs]
    parts.start[states:] = parts.start[:outputs]
    return larger


def _columns(features: Features, pairs: NDArray[np.int64]) -> list[int]:
    """Where each of these pairs of factors is among the features."""
    places = {(a, b): place for place, (a, b) in enumerate(features.pairs.tolist())}
    return [places[min(pair), max(pair)] for pair in pairs.tolist()]


def rescaled(fit: Fit[BlackBox], centre: Array, scale: Array) -> BlackBox:
    """Nearly the same dynamics along the fitted runs, in other scales.

    The hidden states too are brought back to a swing of one.
    """
    model, outputs, states = fit.model, fit.model.outputs, fit.model.states
    points, hidden = _points(fit), fit.filtered.smoothed[0][:, outputs:]
    # An old value is `shift` plus `stretch` times the new one.
    at = [outputs] * model.hidden
    shift = np.insert(
        (centre - model.centre) / model.scale, at, (hidden.max(axis=0) + hidden.min(axis=0)) / 2
    )
    stretch = np.insert(scale / model.scale, at, np.maximum(np.ptp(hidden, axis=0) / 2, 0.1))
    switches = switches_of(model).copy()
    switched = switches[:, 0].astype(int)
    switches[:, 1] -= shift[switched]
    switches[:, 1:] /= stretch[switched, None]
    filtered = np.r_[stretch[:states], stretch[:outputs]] ** 2
    sensor, process, start, persistence = model.noise
    noise = Noise(sensor / filtered[:outputs], process / filtered, start / filtered, persistence)
    features = features_for(points.shape[1], is_curved(model), switches)
    changed = _blank(replace(model, features=features, centre=centre, scale=scale, noise=noise))
    old, new = model.parts(), changed.parts()
    rates = linearise(old.weights, model.features, points)[0] / stretch[:states]
    design = linearise(new.weights, features, (points - shift) / stretch)[2]
    prior_sd = priors.first_weight_sd(changed)
    new.weights[:] = _ridge(design, rates, prior_sd[0]).T
    new.delays[:] = old.delays
    new.start[:], new.before[:] = np.split((np.r_[old.start, old.before] - shift) / stretch, [states])
    effects = fit.estimate.effects / stretch[:outputs, None]
    effects[..., 0] += effects[..., 1:-1] @ shift
    effects[..., 1:-1] *= stretch
    return BlackBox.of(changed, np.maximum(prior_sd, np.abs(new.weights)), fit.estimate.known, effects)


def best_switch(fit: Fit[BlackBox]) -> Array:
    """The switch [3] whose features best explain what the model leaves out of the smoothed runs' steps."""
    model, points, states = fit.model, _points(fit), fit.filtered.smoothed[0]
    rows = np.setdiff1d(np.arange(len(points)), fit.runs.edges[1:] - 1)
    rates, _, design = linearise(model.parts().weights, model.features, points[rows])
    left = ((states[rows + 1] - states[rows]) / model.step - rates)[:, : model.outputs]
    basis = np.linalg.qr(design)[0]
    left -= basis @ (basis.T @ left)
    found = []
    for variable in (*range(model.outputs), *range(model.states, points.shape[1])):
        values = points[rows, variable]
        # Each fifth of the variable's values is tried as the switch's slope.
        for low, middle, high in np.quantile(values, np.arange(5)[:, None] / 5 + [0, 0.1, 0.2]):
            width = max(high - low, _NARROWEST_SWITCH)
            along = (values - middle) / width
            added = (along / np.hypot(1, along))[:, None] * design[:, : 1 + points.shape[1]]
            added -= basis @ (basis.T @ added)
            rest = left - added @ _ridge(added, left, np.ones(added.shape[1]))
            found.append((np.log(np.sum(rest**2, axis=0) + 1e-30).sum(), variable, middle, width))
    return np.array(min(found)[1:])


def _points(fit: Fit[BlackBox]) -> Array:
    return np.hstack([fit.filtered.smoothed[0], fit.model.scaled_inputs(fit.runs.inputs)])


def _ridge(design: Array, values: Array, prior_sd: Array) -> Array:
    return np.linalg.solve(design.T @ design + np.diag(1e-3 / prior_sd**2), design.T @ values)


def _blank(model: Model) -> Model:
    return replace(model, coefficients=np.zeros(model.size))
