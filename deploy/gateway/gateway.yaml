# Copy to /etc/dask/, so that `Gateway()` needs no arguments in the users' notebooks.
gateway:
  address: http://127.0.0.1:8010
  auth:
    type: jupyterhub
