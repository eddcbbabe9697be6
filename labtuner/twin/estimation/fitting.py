"""Fits a model to the errors of its Kalman predictor, and its noise and prior by the evidence for them.

A fit that starts with much process noise is nearly a linear regression. As that noise falls it becomes a fit
of whole simulations, as far as the plant allows.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg.lapack import dpotrf, dtrtri

from labtuner.records import Array
from labtuner.twin.estimation.estimate import Estimate, Logged
from labtuner.twin.estimation.filtering import Filtered

Kind = TypeVar("Kind", bound=Estimate)

DECISIVE = 10.0
"""What a larger model must gain in twice the log-evidence: "very strong" in Kass and Raftery (1995)."""
MOST_PASSES = 20
"""Of the filter in one fit. This bounds the time, since most fits end sooner."""

# A fit ends when a step changes twice the log-evidence by less than this.
_LEAST_GAIN = 0.5


class Fit(Generic[Kind]):
    """An estimate, judged on the runs. Raises LinAlgError if the filter diverges."""

    @np.errstate(all="ignore")
    def __init__(self, estimate: Kind, runs: Logged) -> None:
        self.estimate, self.runs, self.filtered = estimate, runs, Filtered(estimate, runs)
        self.prior = prior = estimate.prior(runs)
        slopes = estimate.slopes(self.filtered.path, runs, self.filtered.factors)
        self.slopes = slopes.reshape(-1, len(prior.mean))
        """[samples × outputs, coefficients]: of the whitened predictions."""
        self.information = self.slopes.T @ self.slopes + prior.slopes.T @ prior.slopes
        self.pull = self.filtered.errors.ravel() @ self.slopes + prior.errors @ prior.slopes
        """[coefficients]: the log-likelihood's slopes."""
        self.root, log_determinant = self.posterior(estimate.prior_sd)
        """[coefficients, free ones]: a square root of the coefficients' covariance."""
        free = estimate.prior_sd > 0
        apart = (estimate.coefficients - prior.mean)[free] / estimate.prior_sd[free]
        self.cost = float(self.filtered.misfit + apart @ apart + prior.cost + log_determinant)
        """Minus twice the log-evidence, in Laplace's approximation."""
        if not np.isfinite(self.cost):
            raise LinAlgError("the filter has diverged")

    @property
    def model(self) -> Any:
        return self.estimate.model

    @property
    def determined(self) -> Array:
        """[coefficients]: how far the data, and not the prior, decide each; from 0 to 1."""
        left = np.sum(self.root**2, axis=1) / (self.estimate.prior_sd**2 + 1e-300)
        return np.asarray(np.clip(1 - left, 0, 1))

    def posterior(self, prior_sd: Array) -> tuple[Array, float]:
        """Under this prior: a root of the covariance, and the log-determinant of the prior's over it."""
        free = np.flatnonzero(prior_sd)
        sd, root = prior_sd[free], np.zeros((len(prior_sd), len(free)))
        factor, failed = dpotrf(
            self.information[free][:, free] * np.outer(sd, sd) + np.eye(len(sd)), clean=True
        )
        if failed:
            raise LinAlgError("the filter has diverged")
        root[free] = sd[:, None] * dtrtri(factor)[0]
        return root, float(2 * np.log(factor.diagonal()).sum())

    def linear_best(self, root: Array) -> Array:
        """The best coefficients under the prior that gave this `root`, if the errors were linear in them."""
        pull = self.pull + self.information @ (self.estimate.coefficients - self.prior.mean)
        return np.asarray(self.prior.mean + root @ (pull @ root))

    @np.errstate(all="ignore")
    def improved(self, passes: int = MOST_PASSES, restricted: bool = True) -> "Fit[Kind]":
        """The best fit that so many passes of the filter reach. A step is halved if the filter diverges.

        The evidence may dip on the way, as coefficients and noise take turns to catch up with each other.
        Unless `restricted`, the noise is fitted as if the coefficients were exact: quicker, but too small.
        """
        best, fit, target, share = self, self, None, 1.0
        for _ in range(passes):
            try:
                target = target or fit._next(restricted)
                last, fit = fit, Fit(_between(fit.estimate, target, share), self.runs)
            except LinAlgError:
                share /= 2
                continue
            best, target, share = best_of([best, fit]), None, 1.0
            if abs(fit.cost - last.cost) < _LEAST_GAIN:
                break
        return best

    def _next(self, restricted: bool) -> Kind:
        (moved, change), errors = self.estimate.stepped(self), self.filtered.errors[..., None]
        if restricted:
            responses = (self.slopes @ np.c_[-change, self.root]).reshape(*errors.shape[:2], -1)
            responses[..., :1] += errors
            errors = responses
        return replace(moved, variances=self.filtered.better_variances(errors))


def fits(estimates: Iterable[Kind], runs: Logged) -> list[Fit[Kind]]:
    """Of those estimates whose filter does not diverge."""
    found = []
    for estimate in estimates:
        with suppress(LinAlgError):
            found.append(Fit(estimate, runs))
    return found


def best_of(found: Iterable[Fit[Kind]], charge: Callable[[Fit[Kind]], float] = lambda _: 0.0) -> Fit[Kind]:
    """That with the least cost plus `charge`. Raises LinAlgError if there is none."""
    if not (found := list(found)):
        raise LinAlgError("no model fits these traces")
    return min(found, key=lambda each: each.cost + charge(each))


def _between(start: Estimate, end: Kind, share: float) -> Kind:
    return replace(
        end,
        coefficients=start.coefficients + share * (end.coefficients - start.coefficients),
        prior_sd=start.prior_sd ** (1 - share) * end.prior_sd**share,
        variances=start.variances ** (1 - share) * end.variances**share,
    )
