"""From a config to the spectra and axes that it names."""
