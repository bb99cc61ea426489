"""From the solved shots to the means of the run and of its groups."""
