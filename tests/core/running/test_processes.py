import os
import time

import psutil

from fkrare.running.workers.processes import kill_processes, start_processes


def test_workers_are_killed_quietly_after_a_waiting_task_was_cancelled(caplog):
    pool = start_processes(1)
    worker = psutil.Process(pool.submit(os.getpid).result())
    tasks = [pool.submit(time.sleep, 5) for _ in range(10)]
    assert tasks[-1].cancel()
    kill_processes(pool)
    assert not worker.is_running()
    assert not caplog.records
