"""The Gymnasium environment, its task and its wrappers."""
