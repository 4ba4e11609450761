"""`python -m safe_el_env` is the same as `safe-el`."""

import sys

from safe_el_env.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
