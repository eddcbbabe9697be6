"""Members of the ensemble as black boxes.

Coefficients drawn from the posterior would leave the narrow valley in which the fit is good. So a member is
the best model plus its first-order response to such a draw, found by simulating a very small one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtuner.controllers.mpc.learnt.dynamics import STATE_BOUND
from labtuner.controllers.mpc.learnt.model import Model
from labtuner.records import Array
from labtuner.twin.black_box import steps
from labtuner.twin.estimation.estimate import SMALL, Estimate, Members
from labtuner.twin.estimation.fitting import Fit


def _mean_gain(fit: Fit[Any]) -> Array:
    """[outputs, states]: the Kalman filter's along the runs, for all sensors at once."""
    gains = fit.filtered.path.gains[..., : fit.model.states]
    joint = np.zeros(gains.shape)
    for sensor in range(fit.model.outputs):
        # The filter takes them in one at a time, so each corrects only what the earlier ones have left.
        left = np.eye(fit.model.outputs)[sensor] - joint[..., sensor]
        joint += left[..., None] * gains[:, None, sensor]
    return np.asarray(joint.mean(axis=0))


class Plants:
    """One experiment on each of the `chosen` members, advanced together."""

    def __init__(self, fit: Fit[Any], members: Members, chosen: NDArray[np.int64], conditions: Array) -> None:
        model: Model = fit.model
        self._model, self._chosen, self._sample = model, chosen, 0
        self._disturbances = members.white[..., : model.outputs] + members.drifts / members.substeps
        # Runs with the same member and conditions share a model. Member 0 is the best one.
        apart = np.vstack([0 * members.coefficients[:1], members.coefficients])
        estimate: Estimate = fit.estimate
        _, firsts, kinds = np.unique(
            conditions[:, estimate.dependence.columns], return_index=True, return_inverse=True, axis=0
        )
        pairs = kinds.reshape(-1, 1) * len(apart) + np.c_[0 * chosen, chosen + 1]
        used, models = np.unique(pairs, return_inverse=True)
        (kind, member), models = np.divmod(used, len(apart)), models.reshape(-1, 2)
        parts = model.parts(
            estimate.dependence.at(estimate.coefficients + SMALL * apart[member], conditions[firsts[kind]])
        )
        self._step = model.step / members.substeps
        self._gain = _mean_gain(fit)
        weights, before = np.ascontiguousarray(parts.weights), np.ascontiguousarray(parts.before)
        self._given = (
            weights,
            model.features,
            np.clip(parts.delays / self._step, 0, 1e9),
            before,
            models,
        )
        # Each run has a row for the best model, and one for its small change.
        starts = parts.start[models]
        self._states = np.repeat(starts[:, :1] + members.starts[chosen, None], 2, axis=1)
        self._states[:, 1] += starts[:, 1] - starts[:, 0]
        self._inputs = np.zeros((len(chosen), members.white.shape[1], model.inputs))

    def outputs(self) -> Array:
        return self._model.plant_outputs(self._states[:, 0, : self._model.outputs] + self._response())

    def advance(self, inputs: Array) -> None:
        model, states = self._model, self._states
        # An unstable best model would run away under inputs that hold only the member. So it follows the
        # member by its Kalman filter, which leaves their sum as it was. With any more gain the member would
        # take on slopes of its own, which the runs never tested and which may be unstable.
        handed_over = self._response() @ self._gain
        states[:, 0] += handed_over
        states[:, 1] += handed_over * (1 - SMALL)
        self._inputs[:, self._sample] = model.scaled_inputs(inputs)
        steps.advance_members(*self._given, states, self._inputs, self._sample, self._step)
        states[..., : model.outputs] += self._disturbances[self._chosen, self._sample, None]
        self._sample += 1

    def _response(self) -> Array:
        outputs = self._states[..., : self._model.outputs]
        return np.asarray(np.clip((outputs[:, 1] - outputs[:, 0]) / SMALL, -STATE_BOUND, STATE_BOUND))
