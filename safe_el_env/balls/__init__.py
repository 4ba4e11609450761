"""The paper's joint-space balls, and the raster that makes them."""
