"""Covers of links and obstacles: `build` fits them, `search` measures them, and a `Checker` answers for them."""
