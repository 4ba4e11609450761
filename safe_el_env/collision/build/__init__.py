"""Fitting covers, and putting a scene's together."""
