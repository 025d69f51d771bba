"""Running blocks on threads, while the calling thread stays free for Ctrl-C."""

import math
import queue
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxfr._src.mapping.answers import DEBUG_CHECKS, Answers
from jaxfr._src.mapping.batch import Batch
from jaxfr._src.mapping.program import Blockwise
from jaxfr._src.mapping.sizes import thread_count

WAKE_SECONDS = 0.1  # a signal that reaches another thread does not end a wait, so waits are short
GRACE_SECONDS = 0.5  # how long an interrupted run waits for the blocks in hand
# Python crashes if a thread comes back from a wait inside JAX while the process exits. So only calls
# that will end well within the grace are waited for there, and longer ones are polled.
SHORT_SECONDS = GRACE_SECONDS / 5
POLL_SECONDS = SHORT_SECONDS / 50  # adds 1% to such a call, on average


def run_blocks(
    program: Blockwise,
    batch: Batch,
    answers: Answers,
    blocks: Sequence[int],
    finished: Callable[[int], None] = lambda block: None,
) -> None:
    """Fill these blocks of `answers`, and call `finished` with each, on the calling thread."""
    if not len(blocks):
        return
    program.compile()
    checks = [name for name in DEBUG_CHECKS if getattr(jax.config, name)]  # as the calling thread has them
    if not program.threaded:
        for block in blocks:
            answers.put(block, list(map(np.asarray, program(batch.read([block], program.size)))))
            answers.check(block, checks)
            finished(block)
        return
    width = len(program.devices)
    starts = range(0, len(blocks), width)
    waiting, taking, stop = iter(starts), threading.Lock(), threading.Event()
    reports: queue.SimpleQueue[int | BaseException] = queue.SimpleQueue()

    def work() -> None:
        seconds = math.inf  # of this thread's last call
        try:
            while not stop.is_set():
                with taking:
                    start = next(waiting, None)
                if start is None:
                    return
                group, began = list(blocks[start : start + width]), time.monotonic()
                outputs = program(batch.read(group + group[-1:] * (width - len(group)), program.size))
                while seconds > SHORT_SECONDS and not all(map(_is_ready, outputs)):
                    time.sleep(POLL_SECONDS)
                rows, seconds = [np.asarray(output) for output in outputs], time.monotonic() - began
                for place, block in enumerate(group):
                    answers.put(block, [leaf[place * program.size :] for leaf in rows])
                    answers.check(block, checks)
                    reports.put(block)
        except BaseException as error:
            reports.put(error)

    # XLA cannot stop a call. The threads of concurrent.futures would hold up the exit until it ends,
    # which is right only for a program that calls back into Python.
    count = min(thread_count(program.devices), len(starts))
    threads = [
        threading.Thread(target=work, name="jaxfr.map", daemon=not program.traced.calls_back)
        for _ in range(count)
    ]
    try:
        for thread in threads:
            thread.start()
        for _ in blocks:
            finished(_next_block(reports))
    except KeyboardInterrupt:
        _wind_down(threads, stop)
        while not reports.empty():
            if not isinstance(report := reports.get(), BaseException):
                finished(report)
        raise
    finally:
        _wind_down(threads, stop)


def _is_ready(output: Any) -> bool:
    return isinstance(output, np.ndarray) or output.is_ready()  # an integer's gradient comes as NumPy


def _next_block(reports: queue.SimpleQueue[int | BaseException]) -> int:
    while True:
        try:
            report = reports.get(timeout=WAKE_SECONDS)
        except queue.Empty:
            continue
        if isinstance(report, BaseException):
            raise report
        return report


def _wind_down(threads: list[threading.Thread], stop: threading.Event) -> None:
    if not stop.is_set():
        stop.set()
        deadline = time.monotonic() + GRACE_SECONDS
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(max(0.0, deadline - time.monotonic()))
