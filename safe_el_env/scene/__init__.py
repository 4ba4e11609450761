"""Scene files, URDFs and meshes, read into plain data."""
