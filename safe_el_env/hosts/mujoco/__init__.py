"""The shield inside a step of MuJoCo."""
