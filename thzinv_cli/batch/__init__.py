"""Dividing an inversion into blocks that can run anywhere."""
