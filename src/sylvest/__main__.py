"""`python -m sylvest` is the `sylvest` command."""

import sys

from sylvest.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
