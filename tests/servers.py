"""Servers that the tests start for themselves, all on loopback."""

import logging
import uuid
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class S3:
    """A moto server. `options` are the fsspec storage options that reach it."""

    endpoint: str

    @property
    def options(self):
        return {"endpoint_url": self.endpoint, "key": "testing", "secret": "testing"}

    @property
    def environment(self):
        """The variables that lead botocore and GDAL here."""
        return {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_S3_ENDPOINT": self.endpoint.removeprefix("http://"),
            "AWS_HTTPS": "NO",
            "AWS_VIRTUAL_HOSTING": "FALSE",
        }

    @property
    def fs(self):
        import fsspec

        return fsspec.filesystem("s3", use_listings_cache=False, **self.options)

    def new_bucket(self):
        """The URL of an empty bucket."""
        name = f"test-{uuid.uuid4().hex[:12]}"
        self.fs.mkdir(name)
        return f"s3://{name}"

    def unfinished_uploads(self, bucket):
        found = self.fs.call_s3("list_multipart_uploads", Bucket=bucket.removeprefix("s3://"))
        return found.get("Uploads", [])


@contextmanager
def s3_server():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    try:
        yield S3(f"http://127.0.0.1:{server.get_host_and_port()[1]}")
    finally:
        server.stop()
