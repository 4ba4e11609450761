"""Policies, rollouts and statistics."""
