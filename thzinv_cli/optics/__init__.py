"""The physics of the measurement. Arrays only."""
