"""Yield and step time on late, sparse assays, beside the same plants with exact samples."""
