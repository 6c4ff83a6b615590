"""A cheap probe of whether an epoch's largest correction weights could magnify its rounding."""

import numpy as np

from shufflevr.engine.backends.base import AdjustedEpoch
from shufflevr.engine.plan import Plan
from shufflevr.engine.rounding.amplification import PERTURBATION, amplification
from shufflevr.support.arrays import Vector

# Amplifications. One that is harmless only raises the rounding floor.
_HARMLESS, _OVERWHELMING = 1e6, 1e9
_PROBE_SPACING, _STEEPER = 4, 1.5


class SensitivityProbe:
    """Follows one run. It probes epochs 1, 4, 16 and so on, and any that is steeper than those."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._before: Vector | None = None
        self._next_probe, self._steepest_probed = 1, 0.0
        self._growth, self.is_sensitive = 0.0, False

    def follow(self, epoch: AdjustedEpoch, number: int, w: Vector) -> None:
        """Take each epoch in turn, with its number and the iterate that it ended at."""
        before, self._before = self._plan.start() if self._before is None else self._before, w
        if number >= self._next_probe or epoch.steepness > _STEEPER * self._steepest_probed:
            self._next_probe = _PROBE_SPACING * number
            self._steepest_probed = max(self._steepest_probed, epoch.steepness)
            limits = {"harmless": _HARMLESS, "enough": _OVERWHELMING}
            found = amplification(self._plan, epoch, [before, w], **limits)
            self._growth = max(self._growth, found)
        if self._growth > _OVERWHELMING:
            self.is_sensitive = True
        elif self._growth > _HARMLESS:  # it matters once the run has slowed down to its noise
            noise = self._growth * PERTURBATION * np.linalg.norm(w)
            self.is_sensitive = bool(noise >= np.linalg.norm(w - before))
