"""Robot and mesh files, read into plain data."""
