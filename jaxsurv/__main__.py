"""``python -m jaxsurv``."""

import sys

from jaxsurv._edge.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
