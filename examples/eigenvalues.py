"""The three lowest modes of the unit disk. The second and third share the eigenvalue 3.4533."""

import gofd_mpi as gofd

mesh = gofd.shapes.disk(h=0.05)
pairs = gofd.eigen(mesh, s=0.5, k=3)
pairs.write("modes.vtu")
if mesh.comm.rank == 0:
    print(*pairs.values)
