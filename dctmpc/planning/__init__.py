"""The search for a plan that the proof accepts."""
