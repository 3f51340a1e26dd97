"""Take a campaign from its file to its end: prepare the folder, hand runs to actors, and resume after a stop."""
