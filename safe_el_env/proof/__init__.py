"""All that the shield's claim trusts beside the covers. docs/proof.md has the argument."""
