"""Each test has the command speak to a real server on loopback, through a proxy of its own.

The command is `nmfstream`, or the one that NMFSTREAM_TEST_PROGRAM names. It is given no variable of any
cloud's but those that name the proxy and its keys.
"""

import json
import os
import shutil
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from . import servers


@pytest.fixture(scope="session")
def s3_port(tmp_path_factory):
    if not shutil.which("weed"):
        pytest.skip("needs SeaweedFS")
    with servers.seaweed(tmp_path_factory.mktemp("s3")) as port:
        yield port


class Lab:
    """A local folder, and a prefix of its own in a bucket."""

    def __init__(self, proxy, port):
        self.proxy, self.client, self.prefix = proxy, servers.s3_client(port), uuid.uuid4().hex
        self.url, self.variables = f"s3://lab/{self.prefix}", servers.s3_environment(proxy.port)

    def start(self, arguments, launcher=(), **more):
        clouds = ("AWS_", "AZURE_", "GOOGLE_")
        variables = {name: value for name, value in os.environ.items() if not name.startswith(clouds)}
        line = [*launcher, os.environ.get("NMFSTREAM_TEST_PROGRAM", "nmfstream")]
        line += [word.replace("@/", f"{self.url}/") for word in arguments.split()]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(line, env=variables | self.variables, text=True, **streams, **more)

    def run(self, arguments, code=0, says="", **more):
        """`@/` stands for the prefix. Gives what was printed."""
        job = self.start(arguments, **more)
        printed = "".join(job.communicate())
        assert job.returncode == code and says in printed, f"{arguments}\n{printed}"
        return printed

    def fit(self, arguments, **more):
        """The checksums of the factors."""
        self.run(f"fit {arguments} --rank 3 --max-iterations 5 --out out --overwrite", **more)
        return factors(json.loads(Path("out/summary.json").read_text()))

    def upload(self, *names, bucket="lab"):
        files = [file for name in names for file in (Path(name), *Path(name).rglob("*")) if file.is_file()]
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(lambda file: self.put(file, file.read_bytes(), bucket), files))

    def put(self, name, content, bucket="lab"):
        self.client.put_object(Bucket=bucket, Key=f"{self.prefix}/{name}", Body=content)

    def get(self, name):
        try:
            return self.client.get_object(Bucket="lab", Key=f"{self.prefix}/{name}")["Body"].read()
        except self.client.exceptions.NoSuchKey:
            return None

    def names(self, folder):
        found = self.client.list_objects_v2(Bucket="lab", Prefix=f"{self.prefix}/{folder}/")
        return sorted(entry["Key"].split("/", 2)[2] for entry in found.get("Contents", []))

    def signed(self, name):
        parameters = {"Bucket": "lab", "Key": f"{self.prefix}/{name}"}
        return servers.s3_client(self.proxy.port).generate_presigned_url("get_object", parameters)

    def factors(self, folder):
        return factors(json.loads(self.get(f"{folder}/summary.json")))


def factors(summary):
    return {name: seal for name, seal in summary["files"].items() if name[0] in "WH"}


@pytest.fixture
def lab(s3_port, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    # The user's own AWS profiles are in their home.
    monkeypatch.setenv("HOME", str(tmp_path))
    with servers.Proxy(s3_port) as proxy:
        yield Lab(proxy, s3_port)
