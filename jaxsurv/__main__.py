"""``python -m jaxsurv``."""

import sys

from jaxsurv._cli.main import run

if __name__ == "__main__":
    sys.exit(run())
