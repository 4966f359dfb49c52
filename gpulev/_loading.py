"""Loading modules and compiled code on first use. A fork waits for that, or its child would inherit held locks."""

import importlib
import logging  # noqa: F401  Imports need its lock. Its handler, if registered before the one below, takes that after.
import os
import threading
from typing import Any

lock = threading.RLock()
_modules: dict[tuple[str, str | None], Any] = {}  # `torch.compile` warns about a `functools.cache`

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)


def module(name: str, package: str | None = None) -> Any:
    if (name, package) not in _modules:
        with lock:
            _modules[name, package] = importlib.import_module(name, package)
    return _modules[name, package]
