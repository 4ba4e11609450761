"""Parameters, outer laws and the inner loop: arrays in, arrays out."""
