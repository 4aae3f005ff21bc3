"""Running what the project ships, on loopback."""

import socket
import subprocess
from contextlib import contextmanager, suppress

import psutil
import pytest

from tests.commands import correlation, pixels, small_pair
from tests.servers import ROOT

DEPLOY = ROOT / "deploy"


def needs(module):
    return pytest.importorskip(module, reason=f"{module} comes with the extra `shipping`")


def run(command, **settings):
    """The standard output of a command that must succeed."""
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=600, **settings
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@contextmanager
def running(command, **settings):
    """A process that is ended on leaving, with all that it has started."""
    process = psutil.Popen(list(map(str, command)), **settings)
    try:
        yield process
    finally:
        for each in reversed(family(process)):
            with suppress(psutil.NoSuchProcess):
                each.kill()
        process.wait()


def family(process):
    with suppress(psutil.NoSuchProcess):
        return [process, *process.children(recursive=True)]
    return []


def addresses(*processes):
    """The IP addresses that these processes listen on or are connected to."""
    found = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
            for each in process.net_connections():
                found |= {end.ip for end in (each.laddr, each.raddr) if end}
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_aligned(path):
    """Whether a file holds the small pair's sensed scene on its reference."""
    pair = small_pair()
    before, after = (correlation(pair.reference, each) for each in (pair.sensed, pixels(path)))
    return after > before + 0.1
