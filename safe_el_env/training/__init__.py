"""The usual baselines of safe reinforcement learning, trained with Stable-Baselines3."""
