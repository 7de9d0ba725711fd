"""The chance that a protocol gives up on a file, from a model in PRISM's language."""

from pathlib import Path

import fkrare as fk
import fkrare_jani

model = fkrare_jani.load(Path(__file__).with_name("protocol.prism"), values={"N": 64})
result = fk.estimate(model.question('P<1e-6 [ F "given up" ]'), rng=1)
print(result)
result.plot("protocol.png")

answer = 1 - (1 - (1 - 0.99**2) ** 5) ** 64
print(f"By hand: {answer:.6e}")
