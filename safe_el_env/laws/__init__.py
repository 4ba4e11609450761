"""The paper's laws and `smooth`: their rows, solvers, reference and conditions."""
