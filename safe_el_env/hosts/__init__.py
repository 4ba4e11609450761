"""Other people's simulators: the shield inside a step of MuJoCo."""
