"""Finding each shot's posterior."""
