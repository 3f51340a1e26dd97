"""How long one step takes for a whole block of mini-reactors."""
