"""How many jobs go into the next chunk."""

import math
import time
from collections import deque
from collections.abc import Iterable

# A chunk should take long enough to hide what it costs to send and to store.
_SHORTEST_SECONDS = 0.5
# With many workers it takes longer, so that the driver gets no more chunks a second than this.
_CHUNKS_PER_SECOND = 25
# Later in a run it takes this share of the time so far, which keeps a checkpoint's files few...
_SHARE_OF_ELAPSED = 0.05
# ...but a kill should not cost more than this.
_LONGEST_SECONDS = 30.0
_MOST_BYTES = 8_000_000
_GROWTH = 16
_MEMORY = 0.8


def chunk_seconds(slots: int, elapsed: float) -> float:
    wanted = max(_SHORTEST_SECONDS, slots / _CHUNKS_PER_SECOND, _SHARE_OF_ELAPSED * elapsed)
    return min(wanted, _LONGEST_SECONDS)


def gaps(wanted: range, have: Iterable[range]) -> list[range]:
    """The parts of `wanted` that none of `have` covers."""
    found, position = [], wanted.start
    for span in sorted(have, key=lambda span: span.start):
        found.append(range(position, min(span.start, wanted.stop)))
        position = max(position, span.stop)
    return [span for span in (*found, range(position, wanted.stop)) if span]


class Pacer:
    """Cuts chunks off the jobs that are left, sized by how long the last ones took."""

    def __init__(self, spans: Iterable[range], first_size: int) -> None:
        self._spans = deque(spans)
        self.left = sum(map(len, self._spans))
        self._ceiling = first_size
        self._jobs = self._seconds = self._bytes = 0.0
        self._began = time.monotonic()

    def observe(self, jobs: int, seconds: float, moved_bytes: int) -> None:
        self._jobs = _MEMORY * self._jobs + jobs
        self._seconds = _MEMORY * self._seconds + seconds
        self._bytes = _MEMORY * self._bytes + moved_bytes
        self._ceiling = max(self._ceiling, _GROWTH * jobs)

    def take(self, slots: int) -> range:
        span = self._spans.popleft()
        size = self._size(slots)
        if rest := span[size:]:
            self._spans.appendleft(rest)
        self.left -= len(span) - len(rest)
        return span[:size]

    def _size(self, slots: int) -> int:
        rate = self._jobs / self._seconds if self._seconds else 0.0
        # Towards the end chunks shrink, so that the workers finish together.
        limits = [self._ceiling, max(self.left / (2 * slots), rate * _SHORTEST_SECONDS / 10)]
        if rate:
            limits.append(rate * chunk_seconds(slots, time.monotonic() - self._began))
        if self._bytes:
            limits.append(_MOST_BYTES * self._jobs / self._bytes)
        return max(1, math.ceil(min(limits)))
