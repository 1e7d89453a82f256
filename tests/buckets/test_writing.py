import json
import os
import random
import shutil
import signal
import threading
import time
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from . import servers

RNG = np.random.default_rng(0)
RESULT = ["H.parquet", "W.parquet", "checkpoint.nmf", "figure-components.svg", "figure-convergence.svg"]
RESULT += ["job.toml", "report.html", "summary.json", "trace.csv"]


def planted(samples, features=30):
    parts = np.random.default_rng(1).random((3, features)) ** 3
    return (RNG.random((samples, 3)) ** 2 @ parts + 0.05 * RNG.random((samples, features))).astype("f4")


def test_a_folder_in_a_bucket_is_guarded_as_a_local_one_is(lab):
    np.save("v.npy", planted(500))
    job = "fit v.npy --rank 3 --max-iterations 5 --out @/out"
    lab.put("out/notes.txt", b"mine")
    lab.put("out/W.parquet", b"mine")
    lab.run(job, 2, f"{lab.url}/out/W.parquet is in the way")
    lab.client.delete_object(Bucket="lab", Key=f"{lab.prefix}/out/W.parquet")
    lab.run(job, says=f"The result is in {lab.url}/out;")
    assert lab.names("out") == sorted([*RESULT, "notes.txt"]) and lab.factors("out") == lab.fit("v.npy")
    lab.run(job, 2, f"{lab.url}/out already holds a result")
    lab.run(f"{job} --resume", says="already finished")
    lab.run(f"{job} --resume --seed 1", 2, "`seed`")
    lab.run(f"{job} --overwrite --output-format npy")
    assert [name for name in lab.names("out") if name[0] in "WHn."] == ["H.npy", "W.npy", "notes.txt"]
    assert sorted(os.listdir()) == ["out", "v.npy"]
    lab.run(f"fit v.npy --rank 3 --out {lab.signed('out')}", 2, "cannot be written to")
    lab.variables = {"AWS_ENDPOINT_URL": lab.variables["AWS_ENDPOINT_URL"]}
    assert "samples" not in lab.run(
        "fit v.npy --rank 3 --anonymous --out s3://public/out", 1, "access is refused"
    )


@pytest.mark.parametrize("fault", servers.FAULTS)
def test_one_request_in_ten_may_fail(lab, fault):
    os.mkdir("parts")
    for part in range(30):
        pd.DataFrame(planted(16_000, 8)).add_prefix("c").to_parquet(f"parts/{part}.parquet")
    lab.upload("parts")
    lab.proxy.faults, lab.variables["NMFSTREAM_STALL_SECONDS"] = [fault], "0.5"
    # H goes up in parts, and the second result replaces the first.
    for _ in range(2):
        lab.run("fit @/parts --rank 3 --max-iterations 5 --out @/out --overwrite")
    assert lab.factors("out") == lab.fit("parts") and lab.names("out") == RESULT
    assert zlib.crc32(lab.get("out/H.parquet")) == lab.factors("out")["H.parquet"]["crc32"]
    assert sum(entry[3] == fault for entry in lab.proxy.log) >= 5


def is_whole(lab, folder):
    """Whether the files are the summary's, if there is one. A reader looks at it before and after them."""
    if (summary := lab.get(f"{folder}/summary.json")) is None:
        return None
    seals = {name: seal["crc32"] for name, seal in json.loads(summary)["files"].items()}
    found = {name: zlib.crc32(lab.get(f"{folder}/{name}") or b"") for name in seals}
    return found == seals if lab.get(f"{folder}/summary.json") == summary else None


def test_a_kill_before_any_request_leaves_a_whole_result(lab):
    np.save("v.npy", planted(500))
    lab.run("fit v.npy --rank 2 --out @/out")
    job, wanted = "fit v.npy --rank 3 --max-iterations 5 --out @/out --overwrite", lab.fit("v.npy")
    for survived in range(99):
        lab.run("fit v.npy --rank 2 --out @/out --overwrite")
        writes, process = iter(range(survived)), lab.start(job)

        def kill(method, path, writes=writes, process=process):
            if method not in ("GET", "HEAD") and next(writes, None) is None:
                process.kill()
                raise ConnectionAbortedError

        lab.proxy.before = kill
        process.communicate()
        lab.proxy.before = lambda method, path: None
        assert is_whole(lab, "out") is not False
        lab.run("transform @/out v.npy --out scores --overwrite")
        if process.returncode == 0:
            break
    assert 15 < survived < 98 and lab.factors("out") == wanted and lab.names("out") == RESULT


def test_killed_fifty_times_with_no_scratch_left_it_ends_with_the_same_bits(lab):
    np.save("v.npy", planted(20_000))
    lab.upload("v.npy")
    flags = "--rank 3 --solver inom --tolerance 0 --max-iterations 150 --checkpoint-seconds 0"
    lab.run(f"fit v.npy {flags} --out unbroken")
    lab.run("fit v.npy --rank 3 --solver inom --max-iterations 1 --out @/out")
    seen, is_over, draws = [], threading.Event(), random.Random(0)

    def read():
        while not is_over.wait(0.02):
            seen.append(is_whole(lab, "out"))

    reader, kills, resumed = threading.Thread(target=read), 0, 0
    reader.start()
    try:
        while True:
            shutil.rmtree("scratch", ignore_errors=True)
            lab.proxy.log.clear()
            job, requests = (
                lab.start(f"fit @/v.npy {flags} --out @/out --resume --scratch scratch"),
                draws.randint(1, 36),
            )
            while kills < 50 and job.poll() is None and len(lab.proxy.log) < requests:
                time.sleep(0.001)
            if kills < 50:
                job.send_signal(signal.SIGKILL)
            resumed += "resuming after" in (printed := job.communicate()[1])
            if job.returncode != -signal.SIGKILL:
                break
            kills += 1
    finally:
        is_over.set()
        reader.join()
    assert (job.returncode, kills) == (0, 50) and resumed > 5, printed
    assert all(lab.get(f"out/{name}") == Path("unbroken", name).read_bytes() for name in RESULT[:2])
    assert True in seen and False not in seen and lab.names("out") == RESULT


def test_a_signal_saves_the_checkpoint_in_the_bucket(lab):
    np.save("v.npy", planted(20_000))
    flags = "fit v.npy --rank 3 --solver inom --tolerance 0 --out @/out --resume --max-iterations"
    job = lab.start(f"{flags} 10000000")
    next(line for line in job.stderr if "samples" in line)
    time.sleep(1)
    job.terminate()
    assert "with a checkpoint saved" in job.communicate()[1] and job.returncode == 143
    lab.run(f"{flags} 1", says="resuming after iteration")


def test_a_nightly_job_starts_from_the_result_in_its_bucket(lab):
    os.mkdir("days")
    for day, samples in enumerate([4000, 200]):
        pd.DataFrame(planted(samples)).add_prefix("c").to_parquet(f"days/{day}.parquet")
        lab.upload("days")
        printed = lab.run("fit @/days --rank 3 --out @/out --resume --if-changed warm")
        assert ("starts from the earlier W" in printed) == (day == 1)
    assert json.loads(lab.get("out/summary.json"))["samples"] == 4200
    lab.run("fit @/days --rank 3 --out @/out --resume --if-changed warm", says="already finished")
