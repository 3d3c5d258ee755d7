"""`python -m forecastad_jax` is the `forecastad` command."""

import sys

from forecastad_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
