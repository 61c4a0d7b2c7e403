"""`python -m parfrac` is the `parfrac` command."""

import sys

from parfrac.cli.main import main

sys.exit(main())
