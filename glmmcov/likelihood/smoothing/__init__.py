"""The search for each smooth's smoothness, together with the other parameters."""
