"""`python -m forestseg` is the `forestseg` command."""

import sys

from forestseg.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
