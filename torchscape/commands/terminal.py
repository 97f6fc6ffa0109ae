"""Exit statuses, progress and tables, as a terminal shows them."""

import math
import re
import shutil
import sys
import textwrap
import threading
import time
from collections.abc import Iterable, Sequence
from typing import Any, Self

from torchscape.common.display import once_each, one_line

DONE, BAD_INPUT, DOUBTFUL, INTERRUPTED = 0, 2, 3, 130
MOST_ROWS = 24
_SECONDS_BETWEEN_REMINDERS = 15.0


class ProgressLine:
    """A progress callback for stderr: one line with a clock on a terminal, and a log with reminders elsewhere."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._live = shown, shown and sys.stderr.isatty()
        self._began, self._written = time.monotonic(), -math.inf
        self._message = self._stage = ""
        self._closed, self._lock = threading.Event(), threading.Lock()
        self._clock = threading.Thread(target=self._tick, daemon=True)

    def __enter__(self) -> Self:
        if self._shown:
            self._clock.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed.set()
        if self._shown:
            self._clock.join()
        if self._live:
            self._write(f"\r{'':{_width()}}\r")

    def __call__(self, message: str) -> None:
        self._message = " ".join(printable(message).split())
        stage, self._stage = self._stage, re.sub(r"[\d.,]+", "", self._message)
        # A log gets every new stage, but not every count within one.
        if self._shown and (stage != self._stage or time.monotonic() - self._written > (0.1 if self._live else 2)):
            self._show()

    def _tick(self) -> None:
        while not self._closed.wait(0.5):
            if self._live or time.monotonic() - self._written > _SECONDS_BETWEEN_REMINDERS:
                self._show()

    def _show(self) -> None:
        self._written = time.monotonic()
        line = f"[{self._written - self._began:4.0f} s] {self._message}"
        self._write(f"\r{line:{_width()}.{_width()}}" if self._live else f"{line}\n")

    def _write(self, text: str) -> None:
        with self._lock:
            try:
                print(text, end="", file=sys.stderr, flush=True)
            except OSError:  # a closed terminal or a full log must not cost the results
                self._live = False


def _width() -> int:
    """Lines are padded to this width rather than cleared, since some Windows consoles know no escape codes."""
    return max(1, shutil.get_terminal_size().columns - 1)


def printable(text: str) -> str:
    """Names come from files, and must not be able to steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], rest: str = "", spread: bool = False) -> str:
    """Aligned columns. Where the file `rest` has all rows, MOST_ROWS are shown: the first, or `spread` evenly."""
    rows = list(rows)
    hidden = max(0, len(rows) - MOST_ROWS) if rest else 0
    if hidden:
        rows = [rows[i * (len(rows) - 1) // (MOST_ROWS - 1) if spread else i] for i in range(MOST_ROWS)]
    cells = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells]
    return "\n".join(lines + [f"... and {hidden} more in {rest}"] * bool(hidden))


def remarks(kind: str, sentences: Iterable[str]) -> str:
    """Each is given once. A problem is given whole, and a note in one line."""
    whole = [f"{kind}: {' '.join(sentence.split())}" for sentence in once_each(sentences)]
    if kind != "Note":
        return "\n".join(map(wrapped, whole))
    kinds: dict[str, str] = {}  # Ito and A-type walkers remark on the same things, with shares that differ a little
    for line in (one_line(note, 120) for note in whole):
        kinds.setdefault(re.sub(r"[\d.]+%", "%", line), line)
    lines = list(kinds.values())
    return "\n".join(lines + ["The result folder has these notes in full."] * (lines != whole))


def wrapped(text: str) -> str:
    return textwrap.fill(text, 110, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


def paragraphs(*parts: str) -> str:
    return "\n\n".join(filter(None, parts))


def _cell(value: Any) -> str:
    if value is None or isinstance(value, float) and math.isnan(value):
        return "-"
    return f"{value:.6g}" if isinstance(value, float) else " ".join(str(value).split())
