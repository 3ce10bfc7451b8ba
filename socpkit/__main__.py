"""Run the command line as `python -m socpkit`.

This is the same as the installed `socpkit` script, for where that is not on the path.
"""

import sys

from socpkit._cli import main

if __name__ == "__main__":
    sys.exit(main())
