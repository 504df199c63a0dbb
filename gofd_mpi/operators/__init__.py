"""The nonlocal operators: their symbols, scalings and kernels. Nothing here needs MPI."""
