"""A job whose covariance is larger than any one worker's memory limit."""

import numpy as np

import tomoqml as tq
from benchmarks.cases import Job
from benchmarks.measure import peak_memory, tables
from tomoqml._job.clusters import local_cluster


def main(job="3x32", workers=4, limit=650_000_000):
    job = Job(job)
    arguments, maps = job.arguments()[0], job.maps()
    with local_cluster(workers, 1, limit) as client:
        print(tq.plan(*arguments, client=client))
        values, _ = tables(tq.Estimator(*arguments, client=client).estimate(maps))
        peaks = [peak_memory(), max(client.run(peak_memory).values())]
    expected, errors = tables(tq.Estimator(*arguments).estimate(maps))
    size, difference = 8 * job.groups[0] ** 2, np.abs((values - expected) / errors).max()
    print(
        f"The covariance takes {size / 1e9:.2f} GB, or {size / 2e9:.2f} GB as a triangle, on {workers} workers of "
        f"{limit / 1e9:.2f} GB. Peaks: client {peaks[0] / 1e9:.2f} GB, worker {peaks[1] / 1e9:.2f} GB. "
        f"It equals one machine's result to {difference:.0e} sigma."
    )
    if not (size > limit > max(peaks) and difference < 1e-9):
        raise SystemExit("FAILED")
