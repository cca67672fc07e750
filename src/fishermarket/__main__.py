"""``python -m fishermarket``."""

import sys

from fishermarket._cli import main

if __name__ == "__main__":
    sys.exit(main())
