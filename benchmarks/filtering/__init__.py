"""The filter, in front of policies that are reckless and of one that is not."""
