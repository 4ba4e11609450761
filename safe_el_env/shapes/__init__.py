"""Exact geometry, which knows nothing of arms: distances, and the inside of meshes."""
