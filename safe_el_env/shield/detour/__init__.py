"""Ways round what holds the arm back. They are only proposed: the guard checks each step of them like any other."""
