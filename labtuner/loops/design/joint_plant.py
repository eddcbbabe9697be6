"""The linear plant of several PID loops, and what each loop sees of it while others are in automatic."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.design.process import Complex, Process
from labtuner.records import Array

Paths = Mapping[tuple[int, int], Process]


@dataclass(frozen=True)
class JointPlant:
    """Loops are counted in the study's order. Each path is an ensemble, with the likeliest model first."""

    paths: Paths
    """By (loop, other): from the other's OP to the loop's PV. A master's OP reaches the plant by none."""
    series: Mapping[int, Process]
    """By master: from its slave's PV to its own."""
    slaves: Sequence[int | None]
    """Of each loop."""
    scales: Array
    """[loops]: for a master, how far its slave's SP moves for each unit of its OP."""
    actions: Array
    """[loops]: 1 for a block that raises OP while PV is below SP, and -1 for one that lowers it."""

    def __len__(self) -> int:
        return len(self.slaves)

    @property
    def models(self) -> int:
        return len(next(iter(self.paths.values())))

    def with_models(self, models: Any) -> "JointPlant":
        paths = {key: each[models] for key, each in self.paths.items()}
        return replace(self, paths=paths, series={key: each[models] for key, each in self.series.items()})

    @cached_property
    def likeliest(self) -> "JointPlant":
        return self.with_models(0)

    def above(self, loop: int) -> list[int]:
        """Its master, that one's master, and so on."""
        masters = [at for at, slave in enumerate(self.slaves) if slave == loop]
        return masters and masters + self.above(masters[0])

    @cached_property
    def slaves_first(self) -> list[int]:
        return sorted(range(len(self)), key=lambda loop: -len(self.above(loop)))

    def own_path(self, loop: int) -> Process:
        return self.series[loop] if loop in self.series else self.paths[loop, loop]

    def at(self, s: Complex) -> Complex:
        """From each OP to each PV, [models, points, PVs, OPs], at the complex frequencies `s` [points]."""
        plant = np.zeros((self.models, len(s), len(self), len(self)), complex)
        for (loop, other), path in self.paths.items():
            plant[:, :, loop, other] = path.at(s)
        return self.through_slaves(plant, s)

    def through_slaves(self, direct: Complex, s: Complex) -> Complex:
        """Adds what reaches each master through its slave's PV to `direct` [models, points, PVs, inputs]."""
        for loop in self.slaves_first:
            if loop in self.series:
                direct[:, :, loop] += self.series[loop].at(s)[..., None] * direct[:, :, self.slaves[loop]]
        return direct

    def runaways(self, rate: float) -> NDArray[np.int64]:
        """[models, loops]: 1 where a PV runs away faster than this, in 1/s. Its paths share that pole."""
        return np.array([self.own_path(loop).pole < -rate for loop in range(len(self))], np.int64).T.copy()

    def controllers(self, gains: Sequence[PidGains], s: Complex) -> tuple[Complex, Complex, Complex]:
        """For each loop's gains [tunings]: OP = forward SP - feedback PV - links OP.

        Returns `feedback` and `forward` [tunings, points, loops], and `links` with another axis of loops.
        """
        omega = cast(Array, s / 1j)
        feedback, forward = (
            np.stack(np.broadcast_arrays(*map(np.atleast_2d, parts)), axis=-1) * self.actions
            for parts in zip(*((g.response(omega), g.setpoint_response(omega)) for g in gains), strict=True)
        )
        # Beyond its Nyquist frequency a block does nothing, though a faster one beside it still acts.
        acting = np.abs(s.imag)[:, None] * [each.period_s for each in gains] <= np.pi
        feedback, forward = feedback * acting, forward * acting
        links = np.zeros((*feedback.shape, len(self)), complex)
        for master, slave in enumerate(self.slaves):
            if slave is not None:
                links[..., slave, master] = -self.scales[master] * forward[..., slave]
        return feedback, forward, links

    def closed(
        self, gains: Sequence[PidGains], s: Complex, manual: Sequence[int] = ()
    ) -> tuple[Complex, Complex, Complex, Complex]:
        """`at`, the sensitivity at the OPs, `feedback` and `forward`; for one tuning, or on one model."""
        plant, (feedback, forward, links) = self.at(s), self.controllers(gains, s)
        loop = feedback[..., None] * plant + links
        loop[..., manual, :] = 0
        return plant, np.linalg.inv(np.eye(len(self), dtype=complex) + loop), feedback, forward


@dataclass(frozen=True)
class OneOfSeveral:
    """A `Linear`: from a loop's OP to its PV, with its masters in manual and all the others in automatic.

    Its gain is positive for a block with the right action.
    """

    plant: JointPlant
    gains: Sequence[PidGains]
    loop: int

    def likeliest_at(self, s: Complex) -> Complex:
        """[tunings or models, points], as `JointPlant.closed`."""
        loop = self.loop
        plant, sensitivity = self.plant.closed(self.gains, s, [loop, *self.plant.above(loop)])[:2]
        return np.asarray(self.plant.actions[loop] * np.sum(plant[..., loop, :] * sensitivity[..., loop], -1))


@dataclass(frozen=True)
class Surrounded(Process):
    """`OneOfSeveral` for one tuning, in the place of a single loop's process.

    The fields are those of the loop's own path, and give only its time scale.
    """

    seen: OneOfSeveral

    @property
    def _own(self) -> Process:
        return Process(*(getattr(self, each.name) for each in fields(Process)))

    def __getitem__(self, models: Any) -> "Surrounded":
        seen = replace(self.seen, plant=self.seen.plant.with_models(models))
        return Surrounded(**vars(self._own[models]), seen=seen)

    def at(self, s: Complex) -> Complex:
        return self.seen.likeliest_at(s)

    def phase_lag(self, omega: Array) -> Array:
        return self._own.phase_lag(omega)
