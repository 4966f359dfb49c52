"""The order of work on the double. A copy on another stream happens only when something waits for it.

Work on the current stream runs at once, but counts as pending until the host or another stream has waited for it. If
memory is overwritten under pending work, the next result that reaches the host is garbage, as it might be on a GPU.
"""

import weakref

import numpy as np


class _Copy:
    def __init__(self, target, source):
        self.target, self.source, self.seen, self.done = target, source, source.copy(), False

    def happen(self):
        if not self.done:
            np.copyto(self.target, self.source)
        self.done = True


def _owner(array):
    return array if array.base is None or not isinstance(array.base, np.ndarray) else _owner(array.base)


class _Timeline:
    def __init__(self):
        self.clock = self.finished = 0
        self.spoiled, self.copies, self.last_use = False, [], {}

    def use(self, arrays):
        self.clock += 1
        for key in {id(_owner(array)) for array in arrays} & set(self.last_use):
            self.last_use[key] = self.clock

    def retire(self, copies):
        """The host has seen these copies end. Until now it had to leave their sources alone."""
        for copy in [copy for copy in list(copies) if copy in self.copies]:
            self.spoiled |= not np.array_equal(copy.source, copy.seen)
            self.copies.remove(copy)

    def finish(self):
        """The host waits for the current stream."""
        self.finished = self.clock
        self.retire([copy for copy in list(self.copies) if copy.done])


timeline = _Timeline()


class Stream:
    def __init__(self, non_blocking=False):
        self._queue, self._after = [], 0

    def __enter__(self):
        assert self is current

    def __exit__(self, *error):
        pass

    def _copy(self, target, source):
        key = id(owner := _owner(target))
        if key not in timeline.last_use:
            weakref.finalize(owner, timeline.last_use.pop, key, None)
        timeline.spoiled |= timeline.last_use.setdefault(key, 0) > max(self._after, timeline.finished)
        self._queue.append(_Copy(target, source))
        timeline.copies.append(self._queue[-1])

    def wait_event(self, event):
        self._after = max(self._after, event._clock)
        for copy in event._copies:
            copy.happen()


class Event:
    def __init__(self, disable_timing=False):
        self._copies, self._clock = [], 0

    def record(self, stream):
        self._copies, stream._queue = stream._queue, []
        self._clock = timeline.clock if stream is current else 0

    def synchronize(self):
        current.wait_event(self)
        timeline.retire(self._copies)


current = Stream()
