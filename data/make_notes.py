"""Writes notes.csv: the counts of words in 120 made-up notes, each on one or two of four subjects."""

import random
from collections import Counter
from pathlib import Path

SUBJECTS = [
    "flour oven dough butter yeast crust bake sugar".split(),
    "orbit comet planet telescope lunar eclipse galaxy star".split(),
    "sail harbour anchor mast tide keel rudder wind".split(),
    "seed soil compost prune bloom root weed harvest".split(),
]
FILLERS = "the and of with then today".split()

generator = random.Random(0)
lines = ["note,word,count"]
for note in range(120):
    words = [word for subject in generator.choices(SUBJECTS, k=2) for word in generator.choices(subject, k=5)]
    counts = Counter(words + generator.choices(FILLERS, k=15))
    lines += [f"n{note},{word},{count}" for word, count in counts.items()]
Path(__file__).with_name("notes.csv").write_text("\n".join(lines) + "\n")
