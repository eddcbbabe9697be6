"""What is believed of a model's coefficients and noise before the data, and how the data revise that."""

import numpy as np
from numpy.typing import NDArray

from labtuner.controllers.mpc.learnt.model import Model, Noise
from labtuner.records import Array
from labtuner.twin.estimation.dependence import Dependence
from labtuner.twin.estimation.estimate import LEAST_ERROR, Assumed
from labtuner.twin.runs import PriorKnowledge

# Standard deviations of the weights of linear features, and of the others, before the data revise them.
_LINEAR_SD, _CURVED_SD = 5.0, 1.0
# That of a product of two hidden states. No sensor checks them, so with such products they can fit the noise
# of the runs that were seen, and run away in the next.
_HIDDEN_PRODUCT_SD = 1e-3
# As how many well-determined weights the width of its group counts for one weight, and the above for a group.
_OWN_COUNT, _GROUP_COUNT = 1.0, 0.02
# Another plant, or a context across its range, is first taken to change each output by about this share of
# its swing, through each variable. The runs revise that.
_EFFECT_SD = 0.1
# A load fades by a factor e so many times in an experiment.
_LOAD_FADINGS = 4


def first_weight_sd(model: Model) -> Array:
    """[states, features]"""
    curved = np.where(_is_hidden_product(model), _HIDDEN_PRODUCT_SD, _CURVED_SD)
    return np.tile(np.where(_is_linear(model), _LINEAR_SD, curved), (model.states, 1))


def weight_sd(model: Model, determined: Array, earlier: Array) -> Array:
    """[states, features]: MacKay's estimate of each weight's prior, drawn towards that of its group.

    A group is one state's linear weights, or its others. So terms that the plant lacks fade away, and a
    linear plant gets a linear model. Products of hidden states keep their `earlier` width.
    """
    squares, linear = model.parts().weights ** 2, _is_linear(model)
    kept = _is_hidden_product(model)
    variance = np.where(kept, earlier, first_weight_sd(model)) ** 2
    for group in (linear, ~linear & ~kept):
        own, counts = squares[:, group], determined[:, group]
        shared = own.sum(axis=1, keepdims=True) + _GROUP_COUNT * variance[:, group][:, :1]
        shared /= counts.sum(axis=1, keepdims=True) + _GROUP_COUNT
        variance[:, group] = (own + _OWN_COUNT * shared) / (counts + _OWN_COUNT)
    return np.asarray(np.sqrt(variance))


def dependence(model: Model, known: PriorKnowledge) -> Dependence:
    """Conditions act on each output's steady load, its linear weights and its start, in that order."""
    places = model.parts(np.arange(model.size, dtype=float))
    varied = np.c_[places.weights[:, : 1 + model.states + model.inputs], places.start][: model.outputs]
    return Dependence(np.array(known.followed, np.int64), varied.ravel().astype(np.int64))


def effect_sd(model: Model, known: PriorKnowledge, effects: Array, determined: Array) -> Array:
    """MacKay's estimate of the effects' prior. All are [conditions, outputs, weights + 1].

    An output's weights share one width, and its start has another.
    """
    # A steady extra rate moves a slow output all through an experiment, and a fast one until it settles.
    speeds = np.maximum(np.abs(model.parts().weights.diagonal(1)), 1 / (model.step * known.steps))
    sd = np.empty(effects.shape)
    for group, first in (
        (slice(-1), _EFFECT_SD * speeds[: model.outputs, None]),
        (slice(-1, None), _EFFECT_SD),
    ):
        squares, counts = (each[..., group].sum(axis=-1, keepdims=True) for each in (effects**2, determined))
        sd[..., group] = np.sqrt((squares + _OWN_COUNT * first**2) / (counts + _OWN_COUNT))
    return sd


def first_noise(outputs: int, hidden: int, sensor: Array, steps: int) -> Noise:
    """Enough process noise for the filter to follow any run. `sensor` is scaled, and NaN where not stated."""
    each = np.ones(outputs)
    return Noise(
        np.maximum(np.nan_to_num(sensor, nan=0.02), LEAST_ERROR) ** 2,
        np.r_[each * 0.05 / steps, np.zeros(hidden), each * 1.0 / steps**3],
        np.r_[each * 1e-4, np.full(hidden, 1e-4), each * 0.01 / steps**2],
        float(np.exp(-_LOAD_FADINGS / steps)),
    )


def assumed(model: Model, known: PriorKnowledge) -> Assumed:
    """No noise is assumed beyond the least that a fit can tell, and what the study states of its sensors."""
    outputs, centre, scale = model.outputs, model.centre[: model.outputs], model.scale[: model.outputs]
    fading = 1 - model.noise.persistence
    least = np.r_[np.ones(model.states), np.full(outputs, fading**2)] * LEAST_ERROR**2
    variances = np.r_[np.fmax(known.noise / scale, LEAST_ERROR) ** 2, least * fading, least]
    shares = np.eye(len(variances))
    return Assumed(model.states, centre, scale, known.noise, variances, shares, model.noise.persistence)


def _is_hidden_product(model: Model) -> NDArray[np.bool_]:
    variable_of_factor = np.r_[-1, np.arange(model.states + model.inputs), model.features.curves[:, 0]]
    variables = variable_of_factor[model.features.pairs]
    return np.asarray(((variables >= model.outputs) & (variables < model.states)).all(axis=1))


def _is_linear(model: Model) -> NDArray[np.bool_]:
    return np.asarray(model.features.pairs.max(axis=1) <= model.states + model.inputs)
