"""Random damage to saved JSON."""

import json
import math

_WRONG = [None, True, "x", [], [[]], {}, -1, 10**400, math.nan, [[[1.0]]]]


def damaged_json(text, rng):
    """The text with one value, at any depth, replaced or removed."""
    document = part = json.loads(text)
    while True:
        key = rng.choice(list(part) if isinstance(part, dict) else range(len(part)))
        if not (part[key] and isinstance(part[key], dict | list)) or rng.random() < 0.3:
            break
        part = part[key]
    part[key] = rng.choice(_WRONG)
    if isinstance(part, dict) and rng.random() < 0.2:
        del part[key]
    return json.dumps(document)
