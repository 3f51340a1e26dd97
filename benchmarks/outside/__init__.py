"""A plant that is no part of this project: the CHO culture of insilicho."""
