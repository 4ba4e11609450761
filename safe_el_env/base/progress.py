"""The progress bar for long work."""

from typing import Any

from tqdm import tqdm


def progress(description: str, total: float, unit: str, **options: Any) -> tqdm:
    """Return a bar on stderr that appears only once the work has taken two seconds."""
    return tqdm(desc=description, total=total, unit=unit, **{"delay": 2.0, "leave": False, **options})
