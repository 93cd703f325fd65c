"""Cut the missing trials into chunks, and keep every thread or worker busy with them."""

import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass

from jaxident.studies.execution.worker import Chunk

# An interruption loses about one chunk, so they start short. Longer ones later keep files few.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 1.0, 60.0
_GROWTH = 16


@dataclass(frozen=True)
class Pool:
    """Somewhere to compute chunks. Their sizes are multiples of `unit`, up to `largest` trials."""

    # (start, stop, whether to return the trials as well as their sums)
    submit: Callable[[int, int, bool], "Future[Chunk]"]
    slots: Callable[[], int]
    unit: int
    first: int
    largest: Callable[[int], int]  # given the slots


def computed_chunks(pool: Pool, missing: list[range], keep: int) -> Generator[Chunk, None, None]:
    """Chunks that cover `missing`, in the order they finish. They hold the trials below `keep`."""
    queue, running = deque(missing), set()
    left, size, began = sum(map(len, missing)), pool.first, time.monotonic()
    finished: list[Chunk] = []
    try:
        while queue or running or finished:
            slots = pool.slots()
            size = min(size, pool.largest(slots))
            # One spare chunk a slot keeps it busy while results are sent and stored.
            while queue and len(running) < 2 * slots:
                # Chunks shrink toward the end, so that no slot finishes long after the others.
                wanted = min(size, max(left / (2 * slots), min(pool.first, size)))
                count = max(1, round(wanted / pool.unit)) * pool.unit
                span = queue.popleft()
                if span[count:]:
                    queue.appendleft(span[count:])
                span = span[:count]
                running.add(pool.submit(span.start, span.stop, span.start < keep))
                left -= len(span)
            while finished:
                yield finished.pop()
            done, running = wait(running, timeout=1, return_when=FIRST_COMPLETED)
            for future in done:
                finished.append(chunk := future.result())
                aim = min(max(_SHORTEST_SECONDS, (time.monotonic() - began) / 50), _LONGEST_SECONDS)
                rate = (chunk.stop - chunk.start) / max(chunk.seconds, 1e-6)
                size = min(aim * rate, _GROWTH * size)
    finally:
        for future in running:
            future.cancel()
