import base64
import functools
import gzip
import http.server
import itertools
import os
import shutil
import threading
from pathlib import Path

import anndata
import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

from . import servers

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.poisson(RNG.random((3000, 3)) @ RNG.random((3, 40))).astype("f4")).add_prefix("g")
CELLS = anndata.AnnData(
    sp.csr_matrix(X), pd.DataFrame(index=X.index.astype(str)), pd.DataFrame(index=X.columns)
)
BATCHED = X.assign(batch=[f"b {row % 3}" for row in X.index])


def tenx(name):
    os.mkdir(name)
    scipy.io.mmwrite(f"{name}/matrix.mtx", CELLS.X.T)
    Path(name, "genes.tsv").write_text("\n".join(X.columns))
    Path(name, "barcodes.tsv").write_text("\n".join(CELLS.obs_names))


def delta(name):
    deltalake.write_deltalake(name, BATCHED[:500], partition_by=["batch"])
    deltalake.write_deltalake(name, BATCHED[:2000], mode="overwrite")
    deltalake.DeltaTable(name).create_checkpoint()
    deltalake.write_deltalake(name, BATCHED[2000:], mode="append")
    deltalake.DeltaTable(name).delete("g0 > 2")


FILES = {
    "v.parquet": lambda name: X.to_parquet(name, row_group_size=700),
    "v.npy": lambda name: np.save(name, np.ascontiguousarray(X)),
    "fortran.npy": lambda name: np.save(name, np.asfortranarray(X)),
    "v.h5ad": CELLS.write_h5ad,
    "v.csv.gz": lambda name: X.to_csv(name, index=False),
    "v.npz": lambda name: sp.save_npz(name, CELLS.X),
    "v.arrow": lambda name: pyarrow.feather.write_feather(X, name, chunksize=500),
}
FOLDERS = {
    "cells.zarr": CELLS.write_zarr,
    "shards.zarr": lambda name: zarr.create_array(
        name, data=X.to_numpy(), chunks=(100, 16), shards=(800, 32)
    ),
    "table": delta,
    "hive": lambda name: BATCHED.to_parquet(name, partition_cols=["batch"]),
    "tenx": tenx,
}


@pytest.mark.parametrize("name", FILES | FOLDERS)
def test_each_format_gives_the_bits_of_its_local_copy(lab, name):
    (FILES | FOLDERS)[name](name)
    lab.upload(name)
    wanted = lab.fit(name)
    assert lab.fit(f"@/{name}") == wanted
    assert lab.run(f"inspect @/{name} --json -q") == lab.run(f"inspect {name} --json -q")
    if name in FILES:
        assert lab.fit(lab.signed(name)) == wanted
        with open(name, "rb") as file:
            assert lab.fit("-", stdin=file) == wanted


def test_globs_lists_models_and_stores(lab):
    FOLDERS["hive"]("hive")
    delta("table")
    Path("names.txt").write_text("\n".join(X.columns))
    FILES["v.npy"]("v.npy")
    lab.put("hive/empty/", b"")
    lab.upload("hive", "table", "names.txt", "v.npy")
    for inputs in (
        "hive/*/*.parquet",
        "hive/batch=b%20[01]",
        "hive/**/*.parquet",
        "table/*/*.parquet",
        "hive/",
    ):
        assert lab.fit(f"@/{inputs} --source-label file") == lab.fit(f"{inputs} --source-label file")
    wanted = lab.fit("v.npy --feature-names names.txt")
    lab.run("convert @/v.npy @/v.nmfstore --feature-names @/names.txt")
    lab.run("convert @/v.npy @/v.nmfstore", 2, "--overwrite")
    assert lab.fit("@/v.nmfstore") == wanted
    lab.run("fit @/v.nmfstore --rank 3 --max-iterations 5 --out @/model")
    assert lab.factors("model") == wanted
    lab.run("transform out v.npy --out local")
    lab.run("transform @/model @/v.npy --out @/scores")
    assert lab.get("scores/H.parquet") == Path("local/H.parquet").read_bytes()
    lab.run("transform @/model @/v.npy --out @/model --overwrite", 2, "holds the model")
    shutil.copy("out/W.parquet", "W.parquet")
    assert lab.fit("v.npy --init-w @/model/W.parquet") == lab.fit("v.npy --init-w W.parquet")


def test_a_listing_of_2500_objects_is_read_whole(lab):
    os.mkdir("parts")
    for part in range(2500):
        np.save(f"parts/{part}.npy", X[part : part + 1].to_numpy())
    lab.upload("parts")
    assert lab.fit("@/parts", says="2,500 samples") == lab.fit("parts")
    assert len(lab.proxy.log) < 2600


def test_each_byte_is_fetched_once_and_only_the_columns_that_are_named(lab):
    values = RNG.random((60_000, 100), np.float32)
    pq.write_table(
        pa.Table.from_pandas(pd.DataFrame(values).add_prefix("c")), "v.parquet", row_group_size=20_000
    )
    np.save("v.npy", values)
    zarr.create_array("v.zarr", data=values, chunks=(2000, 50), shards=(20_000, 100))
    lab.upload("v.parquet", "v.npy", "v.zarr")
    for name, more, share in [
        ("v.parquet", "", 1.1),
        ("v.npy", "", 1.1),
        ("v.zarr", "", 1.1),
        ("v.parquet", "--columns c?7,c7", 0.25),
    ]:
        lab.proxy.log.clear()
        flags = "--rank 3 --solver inom --tolerance 0 --max-iterations 30 --memory 80MiB"
        lab.run(f"fit @/{name} {more} {flags} --out out --overwrite")
        size = sum(file.stat().st_size for file in (Path(name), *Path(name).rglob("*")) if file.is_file())
        assert size / 20 < lab.proxy.fetched() <= share * size, name


def test_a_missing_object_a_refusal_and_a_change_each_have_their_own_error(lab):
    np.save("v.npy", RNG.random((300_000, 10)))
    lab.upload("v.npy")
    job = "--rank 2 --out out"
    lab.run(f"fit @/w.npy {job}", 3, "does not exist")
    lab.run(f"fit @/*.csv {job}", 3, "no file matches")
    lab.run(f"fit {lab.signed('w.npy')} {job}", 3, "does not exist")
    lab.run(f"fit @/v.npy {job} --anonymous", 1, "access is refused")
    lab.run(f"fit {lab.signed('v.npy')}0 {job}", 1, "access is refused")
    lab.run(f"fit ftp://{servers.LOOPBACK}/v.npy {job}", 2, "s3://")

    def replacing(name):
        reads, lock = itertools.count(), threading.Lock()

        def replace(method, path):
            # The first three requests ask for the version, twice, and for the header.
            # The lock makes the later ones wait for the change.
            with lock:
                if method == "GET" and name in path.split("?")[0] and next(reads) == 3:
                    lab.put(name, Path("v.npy").read_bytes()[:-8] + bytes(8))

        return replace

    # Each job has an object of its own, since the proxy may still be serving the requests of the job before.
    for name, source in (("first.npy", "@/first.npy"), ("second.npy", lab.signed("second.npy"))):
        lab.put(name, Path("v.npy").read_bytes())
        lab.proxy.before = replacing(name)
        lab.run(f"fit {source} {job}", 4, "changed while it was being read")
    lab.variables["AWS_SECRET_ACCESS_KEY"] = "wrong-secret"
    assert "wrong-secret" not in lab.run(f"fit @/v.npy {job}", 1, "access is refused")
    assert not os.path.exists("out")


def test_an_anonymous_job_signs_no_request_to_its_input(lab):
    FOLDERS["hive"]("hive")
    lab.upload("hive", bucket="public")
    lab.run(f"fit s3://public/{lab.prefix}/hive --anonymous --rank 3 --max-iterations 5 --out @/out")
    assert lab.factors("out") == lab.fit("hive")
    assert all(
        ("Authorization" in headers) == path.startswith("/lab") for _, path, headers, *_ in lab.proxy.log
    )


def test_no_secret_is_written_or_shown(lab):
    FILES["v.csv.gz"]("v.csv.gz")
    lab.upload("v.csv.gz")
    url = lab.signed("v.csv.gz")
    Path("job.toml").write_text(f'rank = 2\n[input]\npath = "{url}"\n')
    Path("bad.toml").write_text(f'[input]\npath = "{url}" x\n')
    printed = lab.run("fit job.toml --json --out out") + lab.run("fit bad.toml --out out --json", 2)
    printed += lab.run(f"fit {url} --columns none --rank 2 --out other", 2) + lab.run(
        f"fit --tolerance {url}", 2
    )
    printed += lab.run(f"fit {lab.signed('v.csv.gz')}&again=1 --rank 2 --out out --resume", 1)
    written = b"".join(file.read_bytes() for file in Path("out").iterdir()) + printed.encode()
    assert url.split("?")[0].encode() in written
    assert all(
        secret.encode() not in written for secret in (url.split("Signature=")[1], servers.KEY, servers.SECRET)
    )


def test_slips_in_the_environment_are_named(lab):
    job, sound = "fit @/v.npy --rank 2 --out out", lab.variables
    FILES["v.npy"]("v.npy")
    lab.upload("v.npy")
    lab.run("fit @/v.npy?versionId=1 --rank 2 --out out", 2, "has a query")
    lab.variables = sound | {"AWS_ENDPOINT_URL": sound["AWS_ENDPOINT_URL"].removeprefix("http://")}
    lab.run(job, 2, "AWS_ENDPOINT_URL is not valid")
    lab.variables = sound | {"AWS_ACCESS_KEY_ID": f"{servers.KEY}\r\n"}
    lab.run(job)


def test_the_web_gets_each_query_and_the_password(lab):
    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            if self.headers["Authorization"] != "Basic " + base64.b64encode(b"me:p@ss").decode():
                return self.send_error(401)
            self.path = f"/{self.path.split('id=')[-1]}.npy"
            super().do_GET()

    np.save("1.npy", X[:100].to_numpy())
    np.save("2.npy", X[100:300].to_numpy())
    with http.server.ThreadingHTTPServer((servers.LOOPBACK, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://me:p%40ss@{servers.LOOPBACK}:{server.server_port}/get?id="
        assert lab.fit(f"{url}1 {url}2") == lab.fit("1.npy 2.npy")
        server.shutdown()


def test_a_web_server_without_ranges_is_read_whole(lab):
    Path("v.csv.gz").write_bytes(gzip.compress(X.to_csv(index=False).encode()))
    FILES["v.parquet"]("v.parquet")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=".")
    with http.server.ThreadingHTTPServer((servers.LOOPBACK, 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        for name in ("v.parquet", "v.csv.gz"):
            assert lab.fit(f"http://{servers.LOOPBACK}:{server.server_port}/{name}") == lab.fit(name)
        server.shutdown()


@pytest.mark.skipif(not shutil.which("azurite-blob"), reason="needs Azurite")
def test_azure_reads_and_writes_through_faults(lab, tmp_path_factory):
    from azure.storage.blob import ContainerClient

    FOLDERS["hive"]("hive")
    np.save("v.npy", RNG.random((500_000, 4), np.float32))
    with servers.azurite(tmp_path_factory.mktemp("azure")) as port, servers.Proxy(port) as proxy:
        container = ContainerClient.from_connection_string(servers.azure_connection(port), "lab")
        container.create_container()
        for file in [Path("v.npy"), *Path("hive").rglob("*.parquet")]:
            container.upload_blob(str(file), file.read_bytes())
        lab.variables = {"AZURE_STORAGE_CONNECTION_STRING": servers.azure_connection(proxy.port)}
        proxy.faults = servers.FAULTS[:4]
        for name in ("hive", "v.npy"):
            lab.fit(name)
            lab.run(f"fit az://lab/{name} --rank 3 --max-iterations 5 --out az://lab/out --overwrite")
            assert container.download_blob("out/H.parquet").readall() == Path("out/H.parquet").read_bytes()
        lab.run("fit az://lab/w.npy --rank 3 --out other", 3, "does not exist")


@pytest.mark.skipif(not shutil.which("mpiexec"), reason="needs MPI")
@pytest.mark.parametrize("name", ["v.npy", "v.parquet", "v.nmfstore", "dense.zarr", "cells.zarr", "parts"])
def test_each_process_fetches_only_its_share(lab, name):
    if "without MPI" in lab.start("inspect none", launcher=["mpiexec", "-n", "2"]).communicate()[1]:
        pytest.skip("needs a build with MPI")
    values = RNG.random((200_000, 60), np.float32)
    np.save("v.npy", values)
    if name == "v.parquet":
        pd.DataFrame(values).add_prefix("c").to_parquet(name, row_group_size=10_000, use_dictionary=False)
    elif name == "v.nmfstore":
        lab.run(f"convert v.npy {name}")
    elif name == "dense.zarr":
        zarr.create_array(name, data=values, chunks=(5000, 60))
    elif name == "cells.zarr":
        anndata.AnnData(sp.csr_matrix(values)).write_zarr(name)
    elif name == "parts":
        os.mkdir(name)
        for part, rows in enumerate(np.split(values, 40)):
            np.save(f"parts/{part}.npy", rows)
    lab.upload(name)
    size = sum(file.stat().st_size for file in (Path(name), *Path(name).rglob("*")) if file.is_file())
    three = {"launcher": ["mpiexec", "-n", "3"]}
    job = f"fit @/{name} --rank 3 --solver hals --out @/out --resume --max-iterations"
    lab.run(f"{job} 2", **three)
    assert lab.proxy.fetched() < 1.4 * size
    lab.run(f"{job} 5", says="resuming after iteration 2", **three)
    assert lab.factors("out") == lab.fit(f"{name} --solver hals", **three)
    wanted = Path("out/H.parquet")
    for _ in range(2):
        lab.run(
            f"fit {name} --rank 3 --solver hals --max-iterations 5 --out @/split --split-h --overwrite",
            **three,
        )
        pieces = [
            pq.read_table(pa.py_buffer(lab.get(f"split/H-0000{process}.parquet"))) for process in range(3)
        ]
        assert pa.concat_tables(pieces).equals(pq.read_table(wanted))
