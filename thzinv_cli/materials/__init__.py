"""From waveforms to transmission, index, conductivity, density and field strength. Arrays only."""
