"""The one simulated plant, for campaigns and rehearsals alike."""
