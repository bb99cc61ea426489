"""Measuring the bench."""
