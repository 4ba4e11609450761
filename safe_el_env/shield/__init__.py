"""The shield's one step, its watch, and `Shield`."""
