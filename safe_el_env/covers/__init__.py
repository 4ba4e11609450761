"""Link spheres and obstacle trees: making them, and searching them."""
