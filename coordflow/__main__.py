"""``python -m coordflow``."""

import sys

from coordflow.cli import main

if __name__ == "__main__":
    sys.exit(main())
