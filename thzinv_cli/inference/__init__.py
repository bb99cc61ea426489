"""From binned records to beliefs about the field. Arrays only."""
