"""`python -m postselect` is the `postselect` command."""

import sys

from postselect.cli import program

if __name__ == "__main__":
    sys.exit(program())
