"""Parameters and noise bounds from logged batches, as arrays. Nothing here reads a file."""
