"""`python -m rsreg_dask` is the rsreg command."""

import sys

from rsreg_dask.cli.main import program

if __name__ == "__main__":
    sys.exit(program())
