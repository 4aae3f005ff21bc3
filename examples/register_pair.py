"""Align one scene with another, and write a report.

python register_pair.py [REFERENCE SENSED]
"""

import sys
from pathlib import Path

import rsreg_dask as rsreg
from rsreg_dask import synthetic

folder = Path("rsreg-demo/pair")
folder.mkdir(parents=True, exist_ok=True)
generated = synthetic.pair(512)
reference, sensed = sys.argv[1:] or (generated.reference, generated.sensed)

try:
    registration = rsreg.register(reference, sensed)
except rsreg.RsregError as error:
    sys.exit(str(error))

rsreg.write(registration.apply(), folder / "aligned.tif", overwrite=True)
registration.report(folder / "report.html", overwrite=True)
print(registration)
print(f"Open {folder / 'report.html'}")
