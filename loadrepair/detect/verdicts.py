"""What a detector says about each slot."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from loadrepair.series import Mask

if TYPE_CHECKING:
    from loadrepair.detect.span import Span

# Index 0 is a healthy or missing reading.
REASONS = ("", "zero", "noise", "stuck", "spike", "sign", "scale", "outlier")


@dataclass(eq=False)
class Verdicts:
    """One entry per slot. A slot with a reason that is not to be replaced is `suspect`."""

    reason: NDArray[np.uint8]  # Index into REASONS.
    replace: Mask
    # The default detector's last span, whose statistics `profile` need not work out again.
    span: "Span | None" = field(default=None, repr=False)

    @classmethod
    def healthy(cls, size: int) -> "Verdicts":
        return cls(np.zeros(size, np.uint8), np.zeros(size, np.bool_))

    def add(self, reason: str, doubted: Mask, certain: Mask) -> None:
        """Add one rule's findings. An earlier reason stands, unless only this rule replaces."""
        self.reason[(doubted & (self.reason == 0)) | (certain & ~self.replace)] = REASONS.index(
            reason
        )
        self.replace |= certain
