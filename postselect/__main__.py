"""`python -m postselect` is the `postselect` command."""

import sys

from postselect.cli import main

if __name__ == "__main__":
    sys.exit(main())
