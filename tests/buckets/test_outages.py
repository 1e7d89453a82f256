"""A server that fails for a while costs time and no work.

NMFSTREAM_TEST_OUTAGE_SECONDS sets the length of the long outage.
"""

import json
import os
import time
from email.utils import formatdate

import numpy as np
import pytest

from . import servers

OUTAGE = float(os.environ.get("NMFSTREAM_TEST_OUTAGE_SECONDS", 20))
FLAGS = "--rank 3 --solver inom --tolerance 0 --checkpoint-seconds 0"
VALUES = np.random.default_rng(0).random((300, 20), np.float32)


def fail_for(lab, seconds, starts_at, reply=(503, {})):
    """Every request fails for some time, from the first that `starts_at` chooses. Gives their times."""
    times = []

    def refusal(method, path):
        if time.time() < times[0] + seconds if times else starts_at(method, path):
            times.append(time.time())
            return reply

    lab.proxy.refusal = refusal
    return times


def is_checkpoint(method, path):
    return method == "PUT" and "checkpoint" in path


def test_a_fit_outlasts_a_long_outage_and_ends_with_the_same_bits(lab):
    np.save("v.npy", VALUES)
    lab.run(f"fit v.npy {FLAGS} --max-iterations 3 --out unbroken")
    times = fail_for(lab, OUTAGE, is_checkpoint)
    lab.run(f"fit v.npy {FLAGS} --max-iterations 3 --out @/out", says="answers 503; trying again")
    assert len(times) > 10
    for name in ("W.parquet", "H.parquet"):
        with open(f"unbroken/{name}", "rb") as file:
            assert lab.get(f"out/{name}") == file.read()


STEPS = {
    "the first request": lambda method, path: True,
    "a listing": lambda method, path: "list-type" in path and "parts" in path,
    "a read": lambda method, path: method == "GET" and path.endswith("0.npy"),
    "an upload": lambda method, path: method == "PUT" and path.endswith("H.parquet"),
}


@pytest.mark.parametrize("step", STEPS)
def test_each_kind_of_request_waits_as_long_as_it_is_told_to(lab, step):
    os.mkdir("parts")
    np.save("parts/0.npy", VALUES)
    lab.upload("parts")
    # Tries that came sooner would be refused too.
    times = fail_for(lab, 1.5, STEPS[step], (429, {"Retry-After": "2"}))
    lab.run("fit @/parts --rank 3 --max-iterations 5 --out @/out")
    assert len(times) == 1 and lab.factors("out") == lab.fit("parts")


def test_the_pause_may_be_given_as_a_date(lab):
    np.save("v.npy", VALUES)
    lab.upload("v.npy")
    dates = {"Date": formatdate(1e9, usegmt=True), "Retry-After": formatdate(1e9 + 2, usegmt=True)}
    times = fail_for(lab, 1.5, STEPS["the first request"], (503, dates))
    assert lab.fit("@/v.npy") == lab.fit("v.npy") and len(times) == 1


def test_a_server_that_has_answered_may_drop_every_connection_for_a_while(lab):
    np.save("v.npy", VALUES)
    times = fail_for(lab, 6, STEPS["an upload"], servers.HANG_UP)
    lab.run("fit v.npy --rank 3 --max-iterations 5 --out @/out")
    assert len(times) > 6 and lab.factors("out") == lab.fit("v.npy")


def test_checkpoints_that_are_refused_bring_one_warning(lab):
    np.save("v.npy", VALUES)
    lab.proxy.refusal = lambda method, path: (403, {}) if is_checkpoint(method, path) else None
    lab.run(f"fit v.npy {FLAGS} --max-iterations 5 --out @/out")
    [warning] = [line for line in json.loads(lab.get("out/summary.json"))["warnings"] if "403" in line]
    assert "a checkpoint was not saved" in warning and lab.get("out/checkpoint.nmf") is None
    assert lab.factors("out") == lab.fit("v.npy --solver inom --tolerance 0")


@pytest.mark.parametrize("starts_at", [*STEPS.values(), is_checkpoint], ids=[*STEPS, "a checkpoint"])
def test_a_signal_ends_the_wait(lab, starts_at):
    os.mkdir("parts")
    np.save("parts/0.npy", VALUES)
    lab.upload("parts")
    times = fail_for(lab, 1000, starts_at)
    job = lab.start(f"fit @/parts {FLAGS} --max-iterations 5 --out @/out")
    try:
        while not times and job.poll() is None:
            time.sleep(0.05)
        job.terminate()
        printed = job.communicate(timeout=60)[1]
    finally:
        job.kill()
    assert job.returncode == 143, printed
    assert ("with a checkpoint saved" in printed) == (lab.get("out/checkpoint.nmf") is not None)


def test_patience_has_an_end_and_a_wrong_endpoint_gets_none(lab):
    fail_for(lab, 1000, STEPS["the first request"])
    lab.variables["NMFSTREAM_PATIENCE_SECONDS"] = "1"
    lab.run("fit @/v.npy --rank 2 --out out", 1, "answers 503, and has not recovered")
    with servers.closed_port() as port:
        lab.variables = servers.s3_environment(port)
        assert "trying again" not in lab.run("fit @/v.npy --rank 2 --out out", 1, "refused")
