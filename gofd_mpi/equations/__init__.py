"""The equation, its terms, and their discrete forms."""
