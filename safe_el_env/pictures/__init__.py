"""Pictures of a scene, drawn with no display and no simulator."""
