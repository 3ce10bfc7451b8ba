"""`python -m socpkit`."""

import sys

from socpkit._cli import main

if __name__ == "__main__":
    sys.exit(main())
