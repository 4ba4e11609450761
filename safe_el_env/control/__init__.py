"""The shaper, the cascade and the shield, which join the drives, the laws and the proof."""
