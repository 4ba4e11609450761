"""Figures, animations, the live view and the report."""
