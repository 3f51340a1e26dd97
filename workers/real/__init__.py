"""Real reactors: their settings, the interface to their equipment, and the loop that follows the wall clock."""
