"""Writes diary.jsonl: 160 made-up diary entries, each on one or two of four pastimes."""

import json
import random
from pathlib import Path

# Each pastime has things that are done, and things that they are done to or with.
PASTIMES = [
    ("kneaded baked floured sliced", "dough loaf crust yeast oven butter"),
    ("watched tracked photographed sketched", "comet planet eclipse galaxy telescope moon"),
    ("hoisted rigged steered moored", "sail mast rudder anchor dinghy keel"),
    ("pruned watered planted weeded", "roses compost seedlings orchard hedge soil"),
]
FORMS = [
    "I {verb} the {first}, and then the {second}.",
    "We {verb} the {first} before the {second}.",
    "After the {first}, I {verb} the {second} again.",
    "The {first} was not as it had been, so we {verb} the {second}.",
]

generator = random.Random(0)


def sentence(pastime: tuple[str, str]) -> str:
    verbs, nouns = map(str.split, pastime)
    first, second = generator.sample(nouns, 2)
    return generator.choice(FORMS).format(verb=generator.choice(verbs), first=first, second=second)


with Path(__file__).with_name("diary.jsonl").open("w") as file:
    for day in range(160):
        season = day // 40
        # Each season favours one pastime.
        main, other = generator.choices(PASTIMES, [5 if at == season else 1 for at in range(4)], k=2)
        text = " ".join(map(sentence, [main, main, main, other]))
        entry = {"day": day + 1, "season": ["autumn", "winter", "summer", "spring"][season], "text": text}
        print(json.dumps(entry), file=file)
