"""The probe, its encoding of the field, and the detector. Arrays only."""
