"""A seeded search for steps that the proof wrongly passes."""
