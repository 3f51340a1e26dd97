"""What a running campaign shows in the terminal."""
