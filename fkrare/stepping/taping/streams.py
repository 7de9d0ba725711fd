"""How a tape is laid out in streams."""

START, STOP, CURSOR = range(FIELDS := 3)
"""The fields of a stream, which are places in the values: the two ends of the stretch that is
stored, and where it is read next."""
SEEDS = 0
"""The stream whose numbers serve as seeds, so that the least change to one changes everything."""
PYTHON_STREAMS = 16
"""The last streams of a tape, among which the calls in Python that draw are shared out."""
