"""The guard and its world, which alone write what the check reads. docs/proof.md has the argument."""
