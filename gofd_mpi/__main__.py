import sys

from gofd_mpi.cli import main

sys.exit(main())
