"""`python -m diffmesh`, which is also how `torchrun -m diffmesh` starts the command."""

import sys

from diffmesh.scripts.main import main

if __name__ == "__main__":
    sys.exit(main())
