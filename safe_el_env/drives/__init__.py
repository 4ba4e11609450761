"""The motors, the inner loop, and the limits that they allow."""
