"""Optimal control of the equations themselves, with no tube and no margin."""
