"""The config: from YAML text to validated settings."""
