"""Tests of what is redundant in a run, which need no fit of a waveform."""
