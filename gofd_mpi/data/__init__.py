"""What users give as f, c, u0, obstacles and exterior data, and how it becomes a load."""
