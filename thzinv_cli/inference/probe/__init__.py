"""How the probe changes from shot to shot."""
