"""Model files beside Storm, which needs the package stormpy.

python examples/benchmarks/model_files.py CASES.json    times, each in a process of its own
python examples/benchmarks/model_files.py FIRST COUNT   agreement on small random models

CASES.json is a list. Each item has a "name", a "jani" file beside the list, a "property",
"constants" and an "answer". The manual's are from the Quantitative Verification Benchmark Set.
"""

import json
import math
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SECONDS, MEMORY, ERROR = 60, 8 * 2**30, 0.02


def by_storm(model, wanted, *, exactly=False):
    """Its default is iteration with no bound on the error, so the agreement is with elimination."""
    import stormpy

    settings = stormpy.Environment()
    if exactly:
        settings.solver().force_exact = True
    chain = stormpy.build_model(model, [wanted])
    found = stormpy.model_checking(chain, wanted, only_initial_states=True, environment=settings)
    return found.get_value(chain.initial_states[0])


def in_storm(file, case):
    import stormpy

    model, wanted = stormpy.parse_jani_model(file, property_filter={case["property"]})
    values = ",".join(f"{name}={value}" for name, value in case["constants"].items())
    model, wanted = stormpy.instantiate_constants(model, values, properties=wanted)
    return by_storm(model, wanted[0]), "sparse"


def in_fkrare(file, case):
    import fkrare as fk
    import fkrare_jani

    question = fkrare_jani.load(file, values=case["constants"]).question(case["property"])
    result = fk.estimate(question, rel_error=ERROR, rng=1)
    return result.value, result.algorithm


def timed(tool, listing, number, answer):
    command = [sys.executable, __file__, listing, tool, str(number)]
    began = time.perf_counter()
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=SECONDS, check=True)
    except subprocess.TimeoutExpired:
        return f"over {SECONDS} s"
    except subprocess.CalledProcessError as error:
        return "failed: " + error.stderr.strip()[-60:]
    value, how = json.loads(done.stdout.splitlines()[-1])
    return f"{time.perf_counter() - began:.1f} s, off by {abs(value / answer - 1):.0e}, {how}"


def agreement(numbers, folder):
    """Each model is read as PRISM's text, and as the JANI that Storm makes of that."""
    import stormpy

    import fkrare as fk
    import fkrare_jani

    sys.path.append(str(Path(__file__).parents[1]))
    import random_chains

    gaps = []
    for number in numbers:
        drawn = random_chains.drawn(number)
        (prism := folder / "model.prism").write_text(random_chains.text_of(drawn))
        program = stormpy.parse_prism_program(prism, prism_compatibility=True)
        (jani := folder / "model.jani").write_text(str(program.to_jani([])[0]))
        for k, (name, text) in enumerate(random_chains.properties_of(drawn).items()):
            is_timed = name in ("bounded", "instant")
            answer = by_storm(program, stormpy.parse_property(text, program), exactly=not is_timed)
            if 0 < answer < math.inf:
                question = fkrare_jani.load((prism, jani)[(k + number // 2) % 2]).question(text)
                gaps.append(abs(fk.estimate(question, "solve", rel_error=1e-10).value / answer - 1))
                print(f"{number} {name}: {answer:.3e}, off by {gaps[-1]:.0e}", flush=True)
    print(f"The largest of {len(gaps)} relative gaps is {max(gaps):.0e}.")


def main(first, *rest):
    if first.isdigit():
        with tempfile.TemporaryDirectory() as folder:
            return agreement(range(int(first), int(first) + int(rest[0])), Path(folder))
    cases = json.loads(Path(first).read_text())
    if rest:
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
        case = cases[int(rest[1])]
        run = {"storm": in_storm, "fkrare": in_fkrare}[rest[0]]
        return print(json.dumps(run(str(Path(first).parent / case["jani"]), case)))
    for number, case in enumerate(cases):
        cells = (timed(tool, first, number, case["answer"]) for tool in ("fkrare", "storm"))
        print(case["name"], f"{case['answer']:.1e}", *cells, sep=" | ", flush=True)
    return None


if __name__ == "__main__":
    main(*sys.argv[1:])
