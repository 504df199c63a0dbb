"""MPI and PETSc start-up, collective failure, routing of rows, memory limits and timing."""
