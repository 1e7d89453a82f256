"""Servers and credentials that are less usual. Every address here is on loopback."""

import gzip
import itertools
import json
import os
import shutil
import ssl
import subprocess
from email.utils import formatdate
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from . import servers

X = pd.DataFrame(np.random.default_rng(0).integers(1, 9, (200, 6))).add_prefix("g")
LONG_AGO = formatdate(1e9, usegmt=True)

# The headers of a server's nth reply.
HEADERS = {
    "nothing": lambda n: {},
    "an unquoted tag": lambda n: {"ETag": "abc"},
    "weak tags of mirrors": lambda n: {"ETag": f'W/"{n}"', "Last-Modified": LONG_AGO},
    "strong tags of mirrors": lambda n: {"ETag": f'"{n % 2}"'},
    "the present time": lambda n: {"Last-Modified": formatdate(usegmt=True)},
    "no time": lambda n: {"Last-Modified": "now"},
    "an accent": lambda n: {"Content-Disposition": 'attachment; filename="données.csv"'},
    "no length": lambda n: {"Transfer-Encoding": "chunked"},
}


@pytest.mark.parametrize("kind", HEADERS)
def test_the_content_decides_where_the_headers_cannot(lab, kind):
    replies = itertools.count()

    def answer(request):
        return servers.file_reply(request, Path("v.csv").read_bytes(), HEADERS[kind](next(replies)))

    X.to_csv("v.csv", index=False)
    with servers.scripted(answer) as port:
        url = f"http://{servers.LOOPBACK}:{port}/v.csv"
        assert lab.fit("v.csv") == lab.fit(url)
        job = f"fit {url} --rank 3 --max-iterations 5 --out out --resume"
        lab.run(job, says="already finished")
        X[::-1].to_csv("v.csv", index=False)
        lab.run(job, 3, "has changed")


def test_a_file_with_a_sound_tag_is_not_fetched_to_see_that_it_is_the_same(lab):
    X.to_csv("v.csv", index=False)
    ranges = []

    def answer(request):
        ranges.append(request.headers["Range"])
        headers = {"ETag": '"abc"'} | HEADERS["an accent"](0)
        return servers.file_reply(request, Path("v.csv").read_bytes(), headers)

    with servers.scripted(answer) as port:
        url = f"http://{servers.LOOPBACK}:{port}/v.csv"
        assert lab.fit("v.csv") == lab.fit(url)
        ranges.clear()
        lab.run(f"fit {url} --rank 3 --max-iterations 5 --out out --resume", says="already finished")
    assert set(ranges) == {"bytes=0-0"}


def test_http_needs_no_certificates(lab):
    X.to_csv("v.csv", index=False)
    lab.upload("v.csv")
    os.mkdir("none")
    Path("none.pem").touch()
    lab.variables |= {"SSL_CERT_FILE": "none.pem", "SSL_CERT_DIR": "none"}
    assert lab.fit(lab.signed("v.csv")) == lab.fit("v.csv")


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs OpenSSL")
def test_https_is_refused_at_once_until_its_authority_is_named(lab):
    X.to_csv("v.csv", index=False)
    make = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -keyout key.pem -out cert.pem"
    make += f" -addext subjectAltName=IP:{servers.LOOPBACK} -addext basicConstraints=critical,CA:FALSE"
    subprocess.run(make.split(), check=True, capture_output=True)
    tls, greetings = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    tls.load_cert_chain("cert.pem", "key.pem")
    tls.sni_callback = lambda *_: greetings.append(1)
    content = Path("v.csv").read_bytes()
    with servers.scripted(lambda request: servers.file_reply(request, content, {}), tls) as port:
        url = f"https://{servers.LOOPBACK}:{port}/v.csv"
        lab.run(f"fit {url} --rank 2 --out out", 1, "SSL_CERT_FILE")
        assert len(greetings) == 1
        lab.variables["SSL_CERT_FILE"] = "cert.pem"
        assert lab.fit(url) == lab.fit("v.csv")
        greetings.clear()
        lab.fit(" ".join(f"{url}?part={part}" for part in range(40)))
        assert len(greetings) < 10


@pytest.mark.parametrize("token", ["open-sesame", None])
def test_a_container_fetches_its_role_with_the_token_in_the_environment(lab, token):
    X.to_csv("v.csv", index=False)
    lab.upload("v.csv")
    role = {"AccessKeyId": servers.KEY, "SecretAccessKey": servers.SECRET, "Token": ""}
    asked = []

    def answer(request):
        asked.append((request.path, request.headers["Authorization"]))
        return 200, {}, json.dumps(role | {"Expiration": "2100-01-01T00:00:00Z"}).encode()

    with servers.scripted(answer) as port:
        lab.variables = {
            "AWS_ENDPOINT_URL": lab.variables["AWS_ENDPOINT_URL"],
            "AWS_CONTAINER_CREDENTIALS_FULL_URI": f"http://{servers.LOOPBACK}:{port}/role",
            "AWS_CONTAINER_AUTHORIZATION_TOKEN": token or "",
            # A client that wrongly looked for the machine's role would come here too.
            "AWS_METADATA_ENDPOINT": f"http://{servers.LOOPBACK}:{port}",
        }
        assert lab.fit("@/v.csv") == lab.fit("v.csv")
    assert set(asked) == {("/role", token)}


@pytest.mark.parametrize("always_unpacks", [False, True])
def test_a_public_gzipped_object_of_googles(lab, always_unpacks):
    X.to_csv("v.csv", index=False)
    content = Path("v.csv").read_bytes()
    packed = gzip.compress(content)
    gcloud = Path(".config/gcloud/application_default_credentials.json")
    gcloud.parent.mkdir(parents=True)
    gcloud.write_text('{"type": "external_account"}')

    def answer(request):
        assert "Authorization" not in request.headers
        if not request.path.endswith("csv"):
            return (200, {}, b"<ListBucketResult/>") if "list-type" in request.path else (404, {}, b"")
        headers = {"ETag": '"abc"', "Last-Modified": LONG_AGO, "x-goog-stored-content-encoding": "gzip"}
        if request.headers["Accept-Encoding"] == "gzip" and not always_unpacks:
            return servers.file_reply(request, packed, headers | {"Content-Encoding": "gzip"})
        return 200, headers | {"Transfer-Encoding": "chunked"}, content

    with servers.scripted(answer) as port:
        lab.variables = {"GOOGLE_BASE_URL": f"http://{servers.LOOPBACK}:{port}", "HOME": os.getcwd()}
        if always_unpacks:
            lab.run("fit gs://lab/v.csv --anonymous --rank 2 --out out", 3, "`Content-Encoding: gzip`")
        else:
            assert lab.fit("gs://lab/v.csv --anonymous") == lab.fit("v.csv")


@pytest.mark.skipif(not shutil.which("azurite-blob"), reason="needs Azurite")
def test_azure_takes_its_account_from_the_endpoint_and_reads_no_other(lab, tmp_path_factory):
    from azure.storage.blob import ContainerClient, generate_container_sas

    X.to_csv("v.csv", index=False)
    with servers.azurite(tmp_path_factory.mktemp("azure")) as port:
        container = ContainerClient.from_connection_string(servers.azure_connection(port), "lab")
        container.create_container()
        container.upload_blob("v.csv", Path("v.csv").read_bytes())
        signature = generate_container_sas(
            servers.ACCOUNT, "lab", servers.ACCOUNT_KEY, permission="rl", expiry="2100-01-01T00:00:00Z"
        )
        endpoint = f"http://{servers.LOOPBACK}:{port}/{servers.ACCOUNT}"
        for text in (
            f"BlobEndpoint={endpoint};SharedAccessSignature={signature}",
            servers.azure_connection(port),
        ):
            lab.variables = {"AZURE_STORAGE_CONNECTION_STRING": text}
            for root in ("az://lab", f"abfss://lab@{servers.ACCOUNT}.dfs.core.windows.net"):
                assert lab.fit(f"{root}/v.csv") == lab.fit("v.csv")
            lab.run("fit abfss://lab@other.dfs.core.windows.net/v.csv --rank 2 --out o", 2, "account other")


@pytest.mark.parametrize("pattern", ["run*/p.csv", "run?.csv"])
def test_a_glob_lists_only_from_its_start(lab, pattern):
    for name in ("run1/p.csv", "run2/p.csv", "run3.csv", "rest/p.csv"):
        Path(name).parent.mkdir(exist_ok=True)
        X.to_csv(name, index=False)
        lab.upload(name)
    assert lab.fit(f"@/{pattern}") == lab.fit(pattern)
    prefixes = [path.split("prefix=")[1].split("&")[0] for _, path, *_ in lab.proxy.log if "prefix=" in path]
    assert f"{lab.prefix}%2Frun" in prefixes
    # The folder is only asked whether it exists, which takes one key.
    whole = [path for _, path, *_ in lab.proxy.log if f"prefix={lab.prefix}%2F&" in path + "&"]
    assert all("max-keys=1" in path for path in whole), whole


def test_each_file_of_a_result_says_what_it_holds(lab):
    X.to_csv("v.csv", index=False)
    wanted = {"report.html": "text/html", "summary.json": "application/json", "trace.csv": "text/csv"}
    # The second result is copied into place.
    for _ in range(2):
        lab.run("fit v.csv --rank 2 --out @/out --overwrite")
        for name, kind in wanted.items():
            head = lab.client.head_object(Bucket="lab", Key=f"{lab.prefix}/out/{name}")
            assert head["ContentType"].startswith(kind)
