"""A real Dask Gateway with the shipped settings, and a stand-in for the hub's login."""

import gc
import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.request import urlopen

import dask
import pytest

import rsreg_dask as rsreg
from tests.servers import wait_until
from tests.shipping.support import DEPLOY, addresses, family, free_port, is_aligned, needs, running

pytestmark = pytest.mark.slow


class Hub(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200 if self.headers["Authorization"] == "token of-ada" else 404)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        user = {"name": "ada", "kind": "user", "groups": [], "admin": False}
        self.wfile.write(json.dumps(user).encode())


@pytest.fixture
def hub():
    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/hub/api"
        server.shutdown()


def answers(port):
    """The proxy listens a moment before it knows the way to the server."""
    with suppress(OSError), urlopen(f"http://127.0.0.1:{port}/api/health"):
        return True
    return False


@pytest.mark.filterwarnings("ignore:Exception ignored in.*Gateway")  # it closes itself twice
def test_a_hubs_user_registers_on_a_gateway_cluster(hub, scenes, environment, monkeypatch):
    needs("dask_gateway_server")
    gateway, port = needs("dask_gateway"), free_port()

    def shipped(name):
        text = (DEPLOY / "gateway" / name).read_text()
        assert "127.0.0.1:8010" in text
        return text.replace(":8010", f":{port}")

    # The same back end, except that it does not need root to change user.
    config = shipped("dask_gateway_config.py").replace(".LocalBackend", ".UnsafeLocalBackend")
    (scenes / "config.py").write_text(config)
    environment |= {"JUPYTERHUB_API_URL": hub, "JUPYTERHUB_API_TOKEN": "of-the-service"}
    environment |= {"TMPDIR": str(scenes)}
    users = needs("yaml").safe_load(shipped("gateway.yaml"))["gateway"]
    with (
        running(["dask-gateway-server", "-f", "config.py"], cwd=scenes, env=environment) as server,
        dask.config.set(gateway=dask.config.merge(dask.config.get("gateway"), users)),
    ):
        wait_until(lambda: answers(port), "the gateway")
        monkeypatch.setenv("JUPYTERHUB_API_TOKEN", "of-ada")
        with gateway.Gateway() as portal, portal.new_cluster() as cluster:
            cluster.scale(1)
            with cluster.get_client() as client:
                client.wait_for_workers(1, timeout=180)
                registration = rsreg.register(scenes / "reference.tif", scenes / "sensed.tif")
                rsreg.write(registration.apply(), scenes / "aligned.tif")
                assert all(
                    client.run(lambda dask_worker: dask_worker.state.executed_count).values()
                )
                assert addresses(*family(server)) == {"127.0.0.1"}
    del portal, cluster, client
    gc.collect()
    assert is_aligned(scenes / "aligned.tif")
