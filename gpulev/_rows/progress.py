"""Progress bars, for passes over streamed data and for long iterations."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_DELAY = 1.0  # seconds before work counts as long
_counter: ContextVar[Any] = ContextVar("counter", default=None)


def bar(progress: bool | None, label: str, unit: str, total: int | None = None) -> Any:
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # tqdm's watchdog thread would outlive the call

    hidden = None if progress is None else not progress  # None: tqdm looks for a terminal
    return Bar(
        total=total,
        desc=label,
        unit=unit,
        unit_scale=bool(total),
        leave=False,
        disable=hidden,
        delay=0.0 if progress else _DELAY,
    )


@contextmanager
def counting(progress: bool | None) -> Iterator[None]:
    """Show the steps that `tick` reports."""
    with bar(progress, "iterations", "step") as shown:
        token = _counter.set(shown)
        try:
            yield
        finally:
            _counter.reset(token)


def tick() -> None:
    if (shown := _counter.get()) is not None:
        shown.update()
