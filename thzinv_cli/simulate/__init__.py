"""The virtual bench. It shares no forward operator with the solver."""
