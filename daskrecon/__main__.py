"""`python -m daskrecon`."""

import sys

from daskrecon._cli import main

if __name__ == "__main__":
    sys.exit(main())
