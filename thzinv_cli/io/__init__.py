"""Reading instruments and writing results."""
