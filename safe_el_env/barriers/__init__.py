"""Plain data to gaps and directions: joint-space balls, link covers and the raster."""
