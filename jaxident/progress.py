"""One line on standard error that says what a long call is doing."""

import contextlib
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta

# A shorter wait needs no explanation.
QUIET_SECONDS = 2.0
# A line is redrawn often enough to look alive, and a log is not flooded.
_REDRAW_SECONDS, _LOG_SECONDS = 0.2, 10.0


@dataclass
class Stage:
    """What is being done. Assign to `text` as the work advances, which costs nothing."""

    text: str
    logged: bool = False


_stages: ContextVar[tuple["_Line | None", tuple[Stage, ...]] | None] = ContextVar(
    "stages", default=None
)
_STDERR = threading.Lock()  # of calls in several threads, the first has the line


@contextlib.contextmanager
def progress(text: str, *, enabled: bool = True, logged: bool = False) -> Iterator[Stage]:
    """Show `text` in a terminal or notebook, once the outermost use has lasted two seconds.

        with progress("Fitting"):
            with progress("searching") as stage:
                stage.text = "searching, round 2 of 5"  # Fitting: searching, round 2 of 5 (3 s)

    Nested uses share the line, which is erased at the end. A thread draws it, so the caller may
    block, as in a compilation. It also serves as a decorator, of host-level functions only.

    `enabled=False` silences this use and all inside it. Where standard error is a file or a pipe,
    only a `logged` stage is written, if it lasts two seconds: then every ten, and as it ends.
    """
    stage = Stage(text, logged)
    with contextlib.ExitStack() as stack:
        line, outer = _stages.get() or (stack.enter_context(_line()) if enabled else None, ())
        line = line if enabled else None
        stack.callback(_stages.reset, _stages.set((line, (*outer, stage))))
        if line is not None:
            stack.callback(line.show, outer)
            line.show((*outer, stage))
        yield stage


class _Line:
    def __init__(self) -> None:
        self.stream, self.began = sys.stderr, time.monotonic()
        self.live = self.stream.isatty() or type(self.stream).__module__.startswith("ipykernel")
        self.stages: tuple[Stage, ...] = ()
        self.due, self.written = self.began + QUIET_SECONDS, ""
        self.lock, self.closed = threading.RLock(), threading.Event()
        self.drawer: threading.Thread | None = None

    def show(self, stages: tuple[Stage, ...]) -> None:
        with self.lock:
            ended = [stage for stage in self.stages[len(stages) :] if stage.logged]
            if ended and self.written and not self.live and ended[-1].text != self.written:
                self._log(ended[-1].text)
            if not self.live and len(stages) > len(self.stages) and stages[-1].logged:
                self.due, self.written = time.monotonic() + QUIET_SECONDS, ""
            self.stages = stages
            if self.drawer is None and (self.live or any(stage.logged for stage in stages)):
                self.drawer = threading.Thread(None, self._keep_drawing, "jaxident-progress")
                self.drawer.daemon = True
                self.drawer.start()
            self._draw()

    def _keep_drawing(self) -> None:
        while not self.closed.wait(_REDRAW_SECONDS):
            with self.lock:
                self._draw()

    def _draw(self) -> None:
        if (now := time.monotonic()) < self.due:
            return
        if self.live:
            seconds = round(now - self.began)
            elapsed = f" ({seconds} s)" if seconds < 100 else f" ({timedelta(seconds=seconds)})"
            text = ": ".join(stage.text for stage in self.stages) + elapsed * bool(self.stages)
            text = text[: shutil.get_terminal_size((100, 1)).columns - 1]  # it must not wrap
            if text != self.written:
                # The cursor goes back to the start, so that a warning overwrites the line.
                self._write(f"\r{text:{len(self.written)}}\r")
                self.written = text
        elif logged := [stage for stage in self.stages if stage.logged]:
            self._log(logged[-1].text)
            self.due = now + _LOG_SECONDS

    def _log(self, text: str) -> None:
        self._write(text + "\n")
        self.written = text

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError, ValueError):  # a closed stream must not stop the work
            self.stream.write(text)
            self.stream.flush()


@contextlib.contextmanager
def _line() -> Iterator[_Line | None]:
    if sys.stderr is None or sys.stderr.closed or not _STDERR.acquire(blocking=False):
        yield None
        return
    with contextlib.ExitStack() as stack:
        stack.callback(_STDERR.release)
        line = _Line()
        stack.callback(line.closed.set)
        yield line
