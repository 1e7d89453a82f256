"""Object stores on loopback, and a proxy that slows or spoils their replies. The benchmarks use them too."""

import base64
import http.client
import json
import os
import random
import socket
import ssl
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import boto3
from botocore.config import Config

LOOPBACK = "127.0.0.1"
KEY, SECRET = "test-key-id", "test-secret-key"
ACCOUNT, ACCOUNT_KEY = "testaccount", base64.b64encode(b"test-account-key").decode()
FAULTS = ["error", "throttle", "drop", "cut", "stall"]
# A refusal that is no reply at all.
HANG_UP: tuple[int, dict[str, str]] = (0, {})


def free_ports(count: int) -> list[int]:
    sockets = [socket.create_server((LOOPBACK, 0)) for _ in range(count)]
    ports = [own.getsockname()[1] for own in sockets]
    for own in sockets:
        own.close()
    return ports


@contextmanager
def running(command: list[str], folder: Path, is_ready: Callable[[], object], **more: str) -> Iterator[None]:
    with (folder / "log").open("w") as log:
        server = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log, env=os.environ | more)
    try:
        for tries in range(600):
            try:
                is_ready()
                break
            except Exception:
                if tries == 599 or server.poll() is not None:
                    raise
                time.sleep(0.2)
        yield
    finally:
        server.kill()
        server.wait()


def s3_client(port: int) -> Any:
    config = Config(signature_version="s3v4", retries={"total_max_attempts": 1}, max_pool_connections=16)
    return boto3.client(
        "s3",
        "us-east-1",
        endpoint_url=f"http://{LOOPBACK}:{port}",
        config=config,
        aws_access_key_id=KEY,
        aws_secret_access_key=SECRET,
    )


def s3_environment(port: int) -> dict[str, str]:
    return {
        "AWS_ENDPOINT_URL": f"http://{LOOPBACK}:{port}",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_REGION": "us-east-1",
    }


@contextmanager
def seaweed(folder: Path) -> Iterator[int]:
    """SeaweedFS's `weed`, with the buckets `lab` and `public`. Anyone may read the second."""
    identities = [
        {"name": "lab", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]},
        {"name": "anonymous", "actions": ["Read:public", "List:public"]},
    ]
    (folder / "s3.json").write_text(json.dumps({"identities": identities}))
    names = [f"{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]
    ports = free_ports(len(names))
    flags = f"server -s3 -s3.config=s3.json -dir=. -ip={LOOPBACK} -ip.bind={LOOPBACK} -s3.port.iceberg=0"
    flags += (
        " -master.telemetry=false -master.electionTimeout=1s -master.volumeSizeLimitMB=2000 -volume.max=40"
    )
    client = s3_client(ports[0])

    def is_ready() -> None:
        for bucket in ("lab", "public"):
            with suppress(client.exceptions.BucketAlreadyOwnedByYou, client.exceptions.BucketAlreadyExists):
                client.create_bucket(Bucket=bucket)
            client.put_object(Bucket=bucket, Key="ready", Body=b"0" * 9999)

    command = ["weed", *flags.split(), *(f"-{name}={port}" for name, port in zip(names, ports, strict=True))]
    with running(command, folder, is_ready):
        yield ports[0]


def azure_connection(port: int) -> str:
    endpoint = f"http://{LOOPBACK}:{port}/{ACCOUNT}"
    account = f"AccountName={ACCOUNT};AccountKey={ACCOUNT_KEY}"
    return f"DefaultEndpointsProtocol=http;{account};BlobEndpoint={endpoint};"


@contextmanager
def azurite(folder: Path) -> Iterator[int]:
    [port] = free_ports(1)
    flags = f"--blobHost {LOOPBACK} --blobPort {port} --disableTelemetry --skipApiVersionCheck"
    with running(
        ["azurite-blob", "--silent", "--inMemoryPersistence", *flags.split()],
        folder,
        lambda: socket.create_connection((LOOPBACK, port)).close(),
        AZURITE_ACCOUNTS=f"{ACCOUNT}:{ACCOUNT_KEY}",
    ):
        yield port


@contextmanager
def closed_port() -> Iterator[int]:
    """A port that is ours, and refuses every connection."""
    with socket.socket() as own:
        own.bind((LOOPBACK, 0))
        yield own.getsockname()[1]


Reply = tuple[int, dict[str, str], bytes]


def send(request: BaseHTTPRequestHandler, status: int, headers: dict[str, str], content: bytes) -> None:
    if "Transfer-Encoding" in headers:
        content = b"%x\r\n%b\r\n0\r\n\r\n" % (len(content), content)
    else:
        headers = headers | {"Content-Length": str(len(content))}
    request.send_response_only(status)
    for name, value in headers.items():
        request.send_header(name, value)
    request.end_headers()
    if request.command != "HEAD":
        request.wfile.write(content)


def file_reply(request: BaseHTTPRequestHandler, content: bytes, headers: dict[str, str]) -> Reply:
    """A file, as a server that heeds `If-Match` and `Range` sends it."""
    if request.headers["If-Match"] not in (None, headers.get("ETag")):
        return 412, {}, b""
    if "Range" not in request.headers or "Transfer-Encoding" in headers:
        return 200, headers, content
    first, last = map(int, request.headers["Range"].removeprefix("bytes=").split("-"))
    return 206, headers | {"Content-Range": f"bytes {first}-{last}/{len(content)}"}, content[first : last + 1]


@contextmanager
def scripted(
    answer: Callable[[BaseHTTPRequestHandler], Reply], tls: ssl.SSLContext | None = None
) -> Iterator[int]:
    """A web server whose every reply comes from `answer`."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self) -> None:
            send(self, *answer(self))

        do_HEAD = do_PUT = do_GET

    with ThreadingHTTPServer((LOOPBACK, 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


class Proxy(ThreadingHTTPServer):
    """Passes requests on to a port. Each waits for `delay`, and one in ten meets one of `faults`."""

    request_queue_size = 128

    def __init__(self, behind: int) -> None:
        super().__init__((LOOPBACK, 0), Relay)
        self.behind, self.port, self.delay = behind, self.server_address[1], 0.0
        self.faults: list[str] = []
        self.draws = random.Random(0)
        # Of each request: its method, its path, its headers, its fault, and the bytes of its reply.
        self.log: list[tuple[str, str, Any, str | None, int]] = []
        # Called with the method and the path, before a request is passed on.
        self.before: Callable[[str, str], object] = lambda method, path: None
        # Called likewise. It may return a status and headers, with which the request is refused.
        self.refusal: Callable[[str, str], tuple[int, dict[str, str]] | None] = lambda method, path: None
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def fetched(self) -> int:
        return sum(size for method, _, _, _, size in self.log if method == "GET")

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Clients hang up, and are killed."""

    def __exit__(self, *exception: object) -> None:
        self.shutdown()
        self.socket.close()


class Relay(BaseHTTPRequestHandler):
    server: Proxy
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self) -> None:
        proxy, length = self.server, int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        if refusal := proxy.refusal(self.command, self.path):
            self.close_connection = True
            return (
                None
                if refusal == HANG_UP
                else send(self, refusal[0], refusal[1] | {"Connection": "close"}, b"")
            )
        fault = proxy.draws.choice(proxy.faults) if proxy.faults and proxy.draws.random() < 0.1 else None
        time.sleep(proxy.delay + (4 if fault == "stall" else 0))
        self.close_connection = fault is not None or len(body) < length
        if fault in ("error", "throttle"):
            self.send_response_only(500 if fault == "error" else proxy.draws.choice([429, 503]))
            self.send_header("Content-Length", "0")
            self.send_header("Connection", "close")
            self.end_headers()
        if fault not in (None, "cut") or len(body) < length:
            return proxy.log.append((self.command, self.path, self.headers, fault, 0))
        proxy.before(self.command, self.path)
        behind = http.client.HTTPConnection(LOOPBACK, proxy.behind)
        behind.request(self.command, self.path, body if length else None, dict(self.headers))
        reply = behind.getresponse()
        content = reply.read()
        behind.close()
        proxy.log.append((self.command, self.path, self.headers, fault, len(content)))
        # The server has done its part, and the client is not told.
        if fault and not content:
            return
        self.send_response_only(reply.status)
        for name, value in reply.getheaders():
            if name.lower() not in ("connection", "transfer-encoding", "keep-alive"):
                self.send_header(name, value)
        if reply.getheader("Content-Length") is None:
            self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(memoryview(content)[: len(content) // 2 if fault else None])

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay
