"""Bayesian waveform recovery for chirped-probe single-shot THz measurements."""

__version__ = "0.1.0"
