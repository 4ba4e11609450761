"""The scene file, and the model that it describes."""
