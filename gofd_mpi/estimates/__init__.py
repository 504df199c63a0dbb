"""Error estimates, and the refinement that reaches a tolerance."""
