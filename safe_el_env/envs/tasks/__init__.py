"""What an episode asks for: its start, its goal and its reward."""
