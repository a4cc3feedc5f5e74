import random

import numpy as np

from docsim.io.encodings import is_utf8

EDGES = bytes.fromhex("00417f808f909fa0bfc0c1c2dfe0e1ecedeeeff0f1f3f4f5ff")


def test_agrees_with_python_wherever_a_sequence_lies():
    chance, verdicts = random.Random(0), []
    for _ in range(6000):
        lead = chance.choice(EDGES)
        sequence = bytes([lead, *chance.choices(EDGES[2:10], k=chance.randint(0, 3))])
        near, far = b"a" * chance.randint(0, 200), b"a" * chance.randint(65_536, 65_600)
        data = chance.choice(
            [near + sequence + far, far + sequence + near, sequence + far, far + sequence]
        )
        verdicts.append(sequence.decode(errors="ignore").encode() == sequence)
        assert is_utf8(np.frombuffer(data, np.uint8)) == verdicts[-1], sequence
    assert 300 < sum(verdicts) < 5700
