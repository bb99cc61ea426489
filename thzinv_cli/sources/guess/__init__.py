"""Guessing a config from data files, for `inspect` and `init`."""
