"""`load`: everything that can be read back."""

import warnings
from typing import Any

from fkrare.errors import FkrareWarning, StorageError
from fkrare.results.answer import Answer
from fkrare.results.comparison import Comparison
from fkrare.results.estimate import Estimate
from fkrare.results.scan import Scan
from fkrare.running.checkpoints import upgrades
from fkrare.running.checkpoints.checkpoint import KINDS, estimate_so_far
from fkrare.running.state.question_run import QuestionRun
from fkrare.running.state.run import Run
from fkrare.storage import records
from fkrare.typing import FilePath


def load(path: FilePath) -> Any:
    """Read a saved result, comparison, scan or checkpoint.

    Parameters
    ----------
    path : path
        A file that was written by `save`, or as the `checkpoint` of a run.

    Returns
    -------
    Estimate, Answer, Comparison or Scan
        What was saved. For a checkpoint it is the estimate so far.

    Raises
    ------
    StorageError
        If the file cannot be read, is damaged, or is a checkpoint with no estimate yet.

    Examples
    --------
    >>> import fkrare as fk
    >>> result = fk.estimate(fk.model("tandem-queue", n=10), rng=1)
    >>> result.save("queue.json")
    >>> fk.load("queue.json") == result
    True
    """
    results = {"estimate": Estimate, "answer": Answer, "comparison": Comparison, "scan": Scan}
    found = records.read(path, results | KINDS)
    if isinstance(found, Run | QuestionRun):
        unfinished = ["This is a checkpoint of a run that has not finished."]
        missing = "finished batch" if isinstance(found, Run) else "answer"
        found = estimate_so_far(found, *unfinished * (found.stopped_by == "interrupt"))
        if found is None:
            raise StorageError(f"The checkpoint {path} holds no {missing} yet.")
    if isinstance(found, Scan):
        return found
    estimates = found.estimates if isinstance(found, Comparison) else [found]
    if any(map(upgrades.may_be_miscompiled, estimates)):
        warnings.warn(upgrades.MISCOMPILED, FkrareWarning, stacklevel=2)
    return upgrades.with_warnings(found)
