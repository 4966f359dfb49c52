"""What the steps of conjugate gradients show: how many more they will take, and the extreme eigenvalues of G.

The cost of a factor can be predicted, and that of an iteration can only be observed. So a sparse solve starts to
iterate, and moves up to a factor once the steps that remain would take longer. See "The ladder" in docs/theory.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from .._backends.numpy.lapack import tridiagonal_extremes
from .conjugate_gradients import StepReport

_LEAST_STEPS = 8  # before the rate means anything
_LEAST_SHARE = 1 / 8  # of the affordable steps that are taken in any case, since an iteration may speed up


@dataclass
class Watch:
    """A `watch` for one run of conjugate gradients. It needs values that Python can read."""

    digits: float  # that the residual has to gain
    affordable_steps: float  # that take as long as the next preconditioner would
    # Called when the steps first look too slow. It may make a closer estimate, and gives the new affordable steps.
    reconsider: Callable[[], float] | None = None
    has_given_up: bool = False
    _gained: list[float] = field(default_factory=lambda: [0.0])  # the most digits so far, after each step
    _reports: list[tuple[float, float]] = field(default_factory=list)  # the first column's length and momentum

    @property
    def is_new(self) -> bool:
        return not self._reports

    def __call__(self, report: StepReport) -> bool:
        """Whether to go on."""
        worst_squares = float(report.squares.max())
        gained = -math.log10(worst_squares) / 2 if worst_squares > 0 else math.inf
        self._gained.append(max(gained, self._gained[-1]))
        self._reports.append((float(report.length[0]), float(report.momentum[0])))
        if self._is_too_slow() and self.reconsider is not None:
            self.affordable_steps = self.reconsider()
            self.reconsider = None
        self.has_given_up = self._is_too_slow()
        return not self.has_given_up

    def _is_too_slow(self) -> bool:
        """By the rate over the later half of the steps."""
        steps = len(self._reports)
        if steps < max(_LEAST_STEPS, _LEAST_SHARE * self.affordable_steps):
            return False
        rate = (self._gained[-1] - self._gained[steps // 2]) / (steps - steps // 2)
        missing_digits = self.digits - self._gained[-1]
        return missing_digits > rate * self.affordable_steps or steps > 2 * self.affordable_steps

    def extreme_eigenvalues(self) -> tuple[float, float]:
        """The smallest and the largest of G that the first column has met."""
        lengths = [length for length, _ in self._reports if length > 0]
        momenta = [momentum for length, momentum in self._reports if length > 0]
        if not lengths:
            return math.nan, math.nan
        # Conjugate gradients are the Lanczos process, whose tridiagonal matrix follows from their coefficients.
        carried = [momentum / length for length, momentum in zip(lengths, momenta, strict=True)]
        diagonal = [1 / length + before for length, before in zip(lengths, [0.0, *carried], strict=False)]
        off_diagonal = [math.sqrt(momentum) / length for length, momentum in zip(lengths, momenta, strict=True)]
        return tridiagonal_extremes(diagonal, off_diagonal[:-1])
