"""The output folder: thzinv's own files, from writing to export."""
