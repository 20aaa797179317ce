"""What it means for a run to settle. The judge, the design and NAME_admits share this."""

from dataclasses import dataclass, replace

import numpy as np

from kernelmpc.base.arrays import Array

# Shares of a state's scale: the narrowest band, and how far from the target a loop may rest.
BAND, OFFSET = 0.01, 0.2


@dataclass(frozen=True)
class Settling:
    """A run of `steps` steps has settled if, over its last `hold` steps, each state stays

    - within `band` of some value, and
    - within `radius` of its target.

    The two are equal for a pinned law. Any other may rest at an offset, so its radius is larger.
    """

    steps: int
    hold: int
    band: Array
    radius: Array

    def for_law(self, *, pinned: bool) -> "Settling":
        return replace(self, radius=self.band) if pinned else self

    def used(self, low: Array, high: Array) -> Array:
        """The share of its room that each state takes, from the range of its error in the hold."""
        return np.maximum(np.maximum(-low, high) / self.radius, (high - low) / (2 * self.band))
