"""From a plan to a space of unknowns and the operator on it. Nothing here knows of c or f."""
