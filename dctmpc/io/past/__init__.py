"""The logs of batches that are over, as arrays. Common cells are read in bulk, and odd ones as in an assay file."""
