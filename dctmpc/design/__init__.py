"""What is worked out once, before any reactor starts: tuning, diagnosis and the `Design` itself."""
