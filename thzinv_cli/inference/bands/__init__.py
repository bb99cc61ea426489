"""From a posterior to credible bands."""
