"""Progress and warnings on standard error: one live line on a terminal, plain lines elsewhere."""

from __future__ import annotations

import contextlib
import logging
import shutil
import sys
from collections.abc import Iterator


class Console(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._on_terminal = sys.stderr.isatty()
        self._line_is_open = False

    def emit(self, record: logging.LogRecord) -> None:
        text = ("warning: " if record.levelno == logging.WARNING else "") + self.format(record)
        # A closed pipe or a full disk behind standard error must not end the run.
        with contextlib.suppress(OSError):
            if self._on_terminal and getattr(record, "progress", False):
                print(f"\r{text[: shutil.get_terminal_size().columns - 1]}\x1b[K", end="", file=sys.stderr, flush=True)
                self._line_is_open = True
            else:
                self.end_line()
                print(text, file=sys.stderr, flush=True)

    def end_line(self) -> None:
        if self._line_is_open:
            print(file=sys.stderr)
        self._line_is_open = False


@contextlib.contextmanager
def console(level: int) -> Iterator[None]:
    logger, handler = logging.getLogger("dgda"), Console()
    before = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(level)
    logger.propagate = False  # mpi-sppy gives the root logger a handler of its own
    try:
        yield
    finally:
        handler.end_line()
        logger.removeHandler(handler)
        logger.setLevel(before[0])
        logger.propagate = before[1]
