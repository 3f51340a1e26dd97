"""What MLflow costs for each run: until a campaign can be compared, and for its curves, by store and writers."""
