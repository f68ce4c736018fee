"""The clock of the benchmarks."""

import signal
import time

import numpy as np


def seconds(*calls, rounds=5, clock=time.perf_counter):
    """The best time of each call. They take turns, so that a slow spell hits them all."""
    best = np.full(len(calls), np.inf)
    for _ in range(rounds):
        for i, call in enumerate(calls):
            turn = clock()
            while True:
                start = clock()
                call()
                best[i] = min(best[i], clock() - start)
                if clock() - turn > 0.3:
                    break
    return best


class OutOfTime(BaseException):
    pass


def once(call, at_most=0):
    """The time of one call. A peer that may take an hour is stopped after `at_most` seconds."""

    def stop(*_):
        raise OutOfTime

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(at_most)
    start = time.perf_counter()
    try:
        call()
    except OutOfTime:
        print(f"  (the peer is stopped after {at_most} s, so the next ratio is a lower limit)")
    finally:
        signal.alarm(0)
    return time.perf_counter() - start


def report(what, ours, peer, target):
    print(f"  {what}: {ours:.3g} s against {peer:.3g} s, {peer / ours:.3g} times faster ({target})")
