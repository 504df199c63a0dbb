"""What is built on the operator: exterior data, eigenvalues, time stepping, error estimates."""
