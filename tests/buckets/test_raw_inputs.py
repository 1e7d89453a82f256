"""Documents, scenes, movies and pictures give the same factors from a bucket as from a disk."""

import gzip
import json
import os
from pathlib import Path

import numpy as np
import scipy.io
import spectral.io.envi as envi
import tifffile
from PIL import Image

RNG = np.random.default_rng(0)


def test_documents(lab):
    texts = [" ".join(map("".join, RNG.choice(list("abcd"), (12, 3)))) for _ in range(40)]
    os.mkdir("articles")
    for number, text in enumerate(texts):
        Path(f"articles/{number}.txt").write_text(text)
    Path("all.jsonl.gz").write_bytes(
        gzip.compress("\n".join(json.dumps({"body": text}) for text in texts).encode())
    )
    lab.upload("articles", "all.jsonl.gz")
    for name in ("articles", "all.jsonl.gz"):
        assert lab.fit(f"@/{name} --recipe text") == lab.fit(f"{name} --recipe text")


def test_cubes(lab):
    cube = RNG.integers(1, 255, (12, 20, 9), "u1")
    envi.save_image("scene.hdr", cube, interleave="bsq")
    tifffile.imwrite("plain.tif", cube, photometric="minisblack")
    tifffile.imwrite("lzw.tif", cube, photometric="minisblack", compression="lzw")
    scipy.io.savemat("cube.mat", {"cube": cube})
    os.mkdir("frames")
    for number, frame in enumerate(cube):
        Image.fromarray(frame).save(f"frames/{number}.png")
    names = ["scene.hdr", "plain.tif", "lzw.tif", "cube.mat", "frames"]
    lab.upload("scene.img", *names)
    for name in names:
        assert lab.fit(f"@/{name}") == lab.fit(name)
