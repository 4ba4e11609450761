"""The only layer that imports PyBullet."""
