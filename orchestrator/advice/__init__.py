"""The next doses for cultures that are sampled and fed by hand."""
