"""Arguments are paired by position. Where their labels suggest another pairing, the caller is told."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple


class Labels(NamedTuple):
    """The labels of one axis, and the argument that brought them."""

    owner: str = ""
    values: Any = None

    def matched(self, owner: str, values: Any) -> Labels:
        """Warn if `values` are these labels in another order. Returns the labels that the axis has from now on."""
        if self.values is None:
            return Labels(owner, values)
        if values is not None and _shuffled(self.values, values):
            warnings.warn(
                f"{self.owner} and {owner} have the same labels (index or columns) in a different order, and are "
                f"paired by position. To pair them by label, reindex {owner} like {self.owner} first, with .loc, "
                ".reindex or .sel; to keep the positions, pass .to_numpy()",
                stacklevel=5,
            )
        return self


def _shuffled(first: Any, second: Any) -> bool:
    if first is second or len(first) != len(second) or (hasattr(first, "equals") and first.equals(second)):
        return False
    first, second = list(first), list(second)
    return first != second and set(first) == set(second)
