"""The paper's method as it is published: balls, their raster, the filter, its conditions and the cascade."""
