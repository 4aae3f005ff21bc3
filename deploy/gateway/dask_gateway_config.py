"""Dask Gateway beside a JupyterHub on one machine. Each cluster runs as its own user.

Start it as root, from an environment that holds rsreg-dask and that all users can read, with
JUPYTERHUB_API_TOKEN and JUPYTERHUB_API_URL set:

    dask-gateway-server --config dask_gateway_config.py
"""

import sys

c = get_config()  # noqa: F821 (the server defines it)

c.Proxy.address = "127.0.0.1:8010"
c.DaskGateway.authenticator_class = "dask_gateway_server.auth.JupyterHubAuthenticator"
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.LocalBackend"

# The defaults are `dask-scheduler` and `dask-worker`, which Dask no longer installs.
c.ClusterConfig.scheduler_cmd = [sys.executable, "-m", "dask", "scheduler"]
c.ClusterConfig.worker_cmd = [sys.executable, "-m", "dask", "worker", "--host", "127.0.0.1"]
c.ClusterConfig.worker_cores = 2
c.ClusterConfig.worker_memory = "4 G"
c.ClusterConfig.cluster_max_workers = 8
c.ClusterConfig.idle_timeout = 1800  # seconds
