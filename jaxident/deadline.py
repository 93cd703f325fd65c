"""A limit on the time of a fit, which its loops look at, and which Ctrl-C brings forward."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from jaxident.errors import InputError
from jaxident.numerics.checks import finite_number

# Of the time: the rest is for carrying the best start to its optimum, and for its errors.
SEARCH_SHARE = 0.75
_GRACE = 5.0  # the most seconds that an interrupted fit takes for that


@dataclass
class Deadline:
    """`reached` says whether any loop has stopped for it."""

    seconds: float = math.inf
    began: float = field(default_factory=time.monotonic)
    reached: bool = False
    interrupted: bool = False

    def interrupt(self) -> None:
        """The search ends now."""
        spent = time.monotonic() - self.began
        self.seconds = min(self.seconds, spent / SEARCH_SHARE, spent + _GRACE)
        self.interrupted = True


_current: ContextVar[tuple[Deadline, float] | None] = ContextVar("deadline", default=None)


def current() -> Deadline | None:
    return (_current.get() or [None])[0]


def is_late() -> bool:
    """Whether the present stage has used its time. The caller must then stop."""
    if (found := _current.get()) is None:
        return False
    deadline, share = found
    late = time.monotonic() - deadline.began >= share * deadline.seconds
    deadline.reached |= late
    return late


@contextlib.contextmanager
def under(deadline: Deadline | None, share: float = 1.0) -> Iterator[None]:
    """What runs within is late once it has used this `share` of the time."""
    token = _current.set(deadline and (deadline, share))
    try:
        yield
    finally:
        _current.reset(token)


def searching() -> contextlib.AbstractContextManager[None]:
    return under(current(), SEARCH_SHARE)


def time_limit(seconds: float | None) -> contextlib.AbstractContextManager[None]:
    """From now, or from the start of a limit that is already in force."""
    if seconds is None:
        return contextlib.nullcontext()
    if finite_number("seconds", seconds) <= 0:
        raise InputError(f"seconds must be positive, not {seconds!r}.")
    deadline = current() or Deadline()
    deadline.seconds = min(deadline.seconds, float(seconds))
    return under(deadline)


@contextlib.contextmanager
def stopped_by_interrupt() -> Iterator[Deadline]:
    """A first Ctrl-C ends the search, and a second interrupts as usual."""
    deadline, usual = Deadline(), signal.getsignal(signal.SIGINT)

    def first(*_: Any) -> None:
        deadline.interrupt()
        signal.signal(signal.SIGINT, usual)

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread() and callable(usual):
            signal.signal(signal.SIGINT, first)
            stack.callback(signal.signal, signal.SIGINT, usual)
        stack.enter_context(under(deadline))
        yield deadline
