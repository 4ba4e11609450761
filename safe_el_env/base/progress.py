"""The progress bar for long work."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

_showing = threading.Lock()


@contextlib.contextmanager
def progress(description: str, total: float, unit: str, **options: Any) -> Iterator[tqdm]:
    """Show a bar on stderr once the work has taken two seconds, unless it is part of work that has one."""
    watched, is_first = sys.stderr is not None and sys.stderr.isatty(), _showing.acquire(blocking=False)
    defaults = {"delay": 2.0, "leave": False, "mininterval": 0.1 if watched else 2.0}  # spare log files
    try:
        with tqdm(desc=description, total=total, unit=unit, disable=not is_first, **(defaults | options)) as bar:
            yield bar
    finally:
        if is_first:
            _showing.release()
