"""``python -m dpdist`` is the ``dpdist`` command."""

import sys

from dpdist.cli import main

if __name__ == "__main__":
    sys.exit(main())
