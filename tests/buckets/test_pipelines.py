"""Nightly jobs, the lock of a result in a bucket, and profiles."""

import io
import json
import os
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from . import servers

LOCK = "out/.nmfstream-lock"
ENDLESS = "fit v.npy --rank 3 --solver inom --tolerance 0 --out @/out --resume --max-iterations"
RNG = np.random.default_rng(0)
PARTS = RNG.random((5, 40)) ** 4


def planted(samples, sizes=1):
    return ((RNG.random((samples, 5)) ** 3 * sizes) @ PARTS + 0.01 * RNG.random((samples, 40))).astype("f4")


def started(lab, arguments):
    """A job that has read its input, and so holds its lock."""
    job = lab.start(arguments)
    next(line for line in job.stderr if "samples" in line)
    return job


def move_lock_to_another_machine(lab):
    claim = json.loads(lab.get(LOCK))
    claim["process"]["host"] = "elsewhere"
    lab.put(LOCK, json.dumps(claim))


def test_seven_nights_from_one_job_file(lab):
    job = f"""rank = 5\ninit_w = "${{BEFORE:-}}"\ncheckpoint_seconds = 0
    [input]\npath = "{lab.url}/lake"\n[output]\ndir = "{lab.url}/runs/${{DAY}}"
    """
    Path("job.toml").write_text(job.replace("checkpoint_seconds = 0", "[resources]\ncheckpoint_seconds = 0"))
    os.mkdir("lake")
    nights = []
    for day in range(7):
        # Each day favours another component, so that their order by weight would change.
        sizes = 1 + (2 + day) * (np.arange(5) == day % 5)
        pd.DataFrame(planted(2000, sizes)).add_prefix("c").to_parquet(f"lake/{day}.parquet")
        lab.upload(f"lake/{day}.parquet")
        lab.variables["DAY"] = str(day)
        if day == 3:
            killed = lab.start("fit job.toml --resume")
            lab.proxy.before = lambda method, path, job=killed: path.endswith("H.parquet") and job.kill()
            killed.communicate()
            lab.proxy.before = lambda method, path: None
            assert killed.returncode == -signal.SIGKILL and lab.get("runs/3/summary.json") is None
        printed = lab.run("fit job.toml --resume", says=f"{2000 * (day + 1):,} samples")
        assert ("starts from the W of" in printed) == (day > 0) and ("resuming" in printed) == (day == 3)
        nights.append(pd.read_parquet(io.BytesIO(lab.get(f"runs/{day}/W.parquet"))).iloc[:, 1:].to_numpy())
        lab.variables["BEFORE"] = f"{lab.url}/runs/{day}"
    assert all((night * nights[0]).sum(0).min() > 0.95 for night in nights)


def race(lab, proxy, out):
    """Starts three runs as if on three machines, and returns their exit codes."""
    job, jobs = f"fit v.npy --rank 3 --max-iterations 3 --overwrite --out {out}", []

    def wait_for_the_others(method, path):
        """The winner's upload is held up, so that a run that is slow to start still overlaps with it."""
        for _ in range(400 if path.endswith("H.parquet") else 0):
            if sum(job.returncode is not None for job in jobs) < 2:
                time.sleep(0.05)

    proxy.before = wait_for_the_others
    jobs += [lab.start(f"{job} --seed {seed} --scratch scratch{seed}") for seed in range(3)]
    with ThreadPoolExecutor(3) as pool:
        printed = list(pool.map(lambda job: job.communicate()[1], jobs))
    assert sum("in use by another run" in text for text in printed) == 2, "\n".join(printed)
    return [job.returncode for job in jobs]


def test_of_three_runs_at_once_exactly_one_writes(lab):
    np.save("v.npy", planted(5000))
    lab.variables["NMFSTREAM_LEASE_SECONDS"] = "6"
    for attempt in range(20):
        codes = race(lab, lab.proxy, f"@/{attempt}")
        assert sorted(codes) == [0, 1, 1]
        assert f"seed = {codes.index(0)}".encode() in lab.get(f"{attempt}/job.toml")
        assert ".nmfstream-lock" not in lab.names(attempt)


@pytest.mark.skipif(not shutil.which("azurite-blob"), reason="needs Azurite")
def test_the_lock_works_on_azure(lab, tmp_path):
    from azure.storage.blob import BlobServiceClient

    np.save("v.npy", planted(5000))
    with servers.azurite(tmp_path) as port, servers.Proxy(port) as proxy:
        lab.variables = {"AZURE_STORAGE_CONNECTION_STRING": servers.azure_connection(proxy.port)}
        BlobServiceClient.from_connection_string(servers.azure_connection(port)).create_container("lab")
        assert sorted(race(lab, proxy, "az://lab/out")) == [0, 1, 1]


def test_a_killed_run_loses_its_lock(lab):
    np.save("v.npy", planted(5000))
    lab.variables["NMFSTREAM_LEASE_SECONDS"] = "2"
    for is_elsewhere in (False, True):
        job = started(lab, f"{ENDLESS} 1e9")
        lab.run(f"{ENDLESS} 1 --scratch other", 1, f"in use by another run, process {job.pid}")
        job.kill()
        job.communicate()
        if is_elsewhere:
            move_lock_to_another_machine(lab)
        assert ("is locked; waiting" in lab.run(f"{ENDLESS} 1 --scratch other")) == is_elsewhere
        assert lab.get(LOCK) is None


def test_a_run_that_slept_through_its_lease_writes_nothing_more(lab):
    np.save("v.npy", planted(5000))
    lab.variables["NMFSTREAM_LEASE_SECONDS"] = "2"
    sleeper = started(lab, f"{ENDLESS} 1e9 --max-seconds 2")
    sleeper.send_signal(signal.SIGSTOP)
    try:
        time.sleep(0.3)
        lab.run(f"{ENDLESS} 1 --scratch other")
        result = [lab.get(f"out/{name}") for name in lab.names("out")]
    finally:
        sleeper.send_signal(signal.SIGCONT)
    assert "another run" in sleeper.communicate()[1] and sleeper.returncode == 1
    assert [lab.get(f"out/{name}") for name in lab.names("out")] == result


def test_an_upload_that_outlasts_the_lease_is_not_sent_again(lab):
    np.save("v.npy", planted(500))
    lab.variables["NMFSTREAM_LEASE_SECONDS"] = "1"
    cut_off = threading.Event()

    def refusal(method, path):
        if path.endswith("H.parquet"):
            cut_off.set()
        return (503, {}) if cut_off.is_set() else None

    lab.proxy.refusal = refusal
    job = lab.start("fit v.npy --rank 3 --out @/out")
    assert cut_off.wait(60)
    time.sleep(1.2)
    lab.put(LOCK, json.dumps(json.loads(lab.get(LOCK)) | {"owner": "another"}))
    lab.proxy.refusal = lambda method, path: None
    assert "another run has taken the folder over" in job.communicate()[1] and job.returncode == 1
    assert lab.get("out/H.parquet") is None and b"another" in lab.get(LOCK)


@pytest.mark.parametrize("refused_from", [0, 2])
def test_a_server_without_conditional_writes_gets_a_warning(lab, refused_from):
    np.save("v.npy", planted(500))
    allowed = iter(range(refused_from))

    def refusal(method, path):
        if method == "PUT" and path.endswith("-lock") and next(allowed, None) is None:
            return 501, {}

    lab.proxy.refusal = refusal
    lab.run("fit v.npy --rank 3 --max-iterations 5 --out @/out", says="has no conditional writes")
    assert lab.factors("out") == lab.fit("v.npy") and lab.get(LOCK) is None


def test_a_profile_with_static_keys_is_read(lab):
    np.save("v.npy", planted(500))
    lab.upload("v.npy")
    endpoint = lab.variables["AWS_ENDPOINT_URL"]
    os.mkdir(".aws")
    keys = f"aws_access_key_id = {servers.KEY}\naws_secret_access_key = {servers.SECRET}\n"
    Path(".aws/credentials").write_text(f"[default]\n{keys}[lab]\n{keys}")
    Path(".aws/config").write_text("[profile lab]\nregion = us-east-1\n[profile sso]\nsso_session = work\n")
    wanted = lab.fit("v.npy")
    lab.variables = {"HOME": os.getcwd(), "AWS_ENDPOINT_URL": endpoint}
    assert lab.fit("@/v.npy") == wanted
    lab.variables["AWS_PROFILE"] = "lab"
    assert lab.fit("@/v.npy") == wanted
    lab.variables["AWS_PROFILE"] = "sso"
    lab.run("inspect @/v.npy", 1, "aws configure export-credentials")
