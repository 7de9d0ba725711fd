"""Conformance checks for plugins. Each raises `ConformanceError`, so call it from a test.

The seeds are fixed, so a check gives the same answer every time.
"""

from fkrare.testing.common import ConformanceError
from fkrare.testing.estimators import check_algorithm, check_backend, check_model
from fkrare.testing.resamplers import check_resampler

__all__ = ["ConformanceError", "check_algorithm", "check_backend", "check_model", "check_resampler"]
