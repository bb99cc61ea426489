"""File formats, each opened as named arrays."""
