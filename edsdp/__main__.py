"""``python -m edsdp``."""

import sys

from edsdp.cli import main

if __name__ == "__main__":
    sys.exit(main())
