"""`python -m oedfenics` is the `oedfenics` command."""

import sys

from oedfenics.study.cli import main

sys.exit(main())
