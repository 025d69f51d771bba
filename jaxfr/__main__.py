"""`python -m jaxfr` is the `jaxfr` command."""

import sys

from jaxfr._src.cli import main

if __name__ == "__main__":
    sys.exit(main())
