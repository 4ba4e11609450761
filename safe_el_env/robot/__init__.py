"""An arm's kinematics and dynamics."""
