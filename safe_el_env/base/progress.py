"""The progress bar for long work."""

import sys
from typing import Any

from tqdm import tqdm


def progress(description: str, total: float, unit: str, **options: Any) -> tqdm:
    """Return a bar on stderr that appears only once the work has taken two seconds."""
    watched = sys.stderr is not None and sys.stderr.isatty()
    defaults = {"delay": 2.0, "leave": False, "mininterval": 0.1 if watched else 2.0}  # spare log files
    return tqdm(desc=description, total=total, unit=unit, **(defaults | options))
