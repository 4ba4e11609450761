"""What puts the shield into a simulator: our own torque loop, and MuJoCo's step."""
