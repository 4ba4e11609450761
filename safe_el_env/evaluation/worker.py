"""How a job reaches a worker, and what the worker keeps between episodes."""

import contextlib
import os
import pickle
import threading
import uuid
import warnings
from collections.abc import Iterator
from typing import Any

from safe_el_env.base.callables import search_in
from safe_el_env.base.errors import SceneWarning
from safe_el_env.evaluation.episode import Row, Runner
from safe_el_env.evaluation.job import Job, package_digest
from safe_el_env.evaluation.loading import policy_digest
from safe_el_env.evaluation.user_modules import FreshImports, pickle_by_value

_worker = threading.local()
playing = threading.Lock()  # an executor's threads share the global generators and modules, and the GIL in any case


@contextlib.contextmanager
def working_in(folder: str) -> Iterator[None]:
    """Let a policy's relative paths mean what they do for the caller, in a worker that was started elsewhere."""
    before = os.getcwd()
    with contextlib.suppress(OSError):
        os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before)


class Order:
    """The job of one call of `evaluate`. A worker keeps nothing from one order to the next.

    In the caller's process it holds the job itself, and the `imports` under which to run it, if any. Another
    process unpickles the job only when it first plays it, under fresh imports of its own.
    """

    def __init__(self, job: Job, imports: FreshImports | None) -> None:
        self.token, self._package = uuid.uuid4().hex, package_digest()
        self._job: Job | None = job
        self._imports, self._pickled, self._folder = imports, b"", job.folder

    def __getstate__(self) -> dict[str, Any]:
        with playing:
            self._pickled = self._pickled or pickle_by_value(self._job)
        return vars(self) | {"_job": None, "_imports": None}

    def _new_runner(self, law: str) -> Runner:
        if package_digest() != self._package:
            raise ValueError("a worker has another version of safe-el-env; install the same one, and restart it")
        if self._job is None:
            search_in(self._folder)
        job = self._job = self._job or pickle.loads(self._pickled)
        if isinstance(job.policy, str) and policy_digest(job.policy, job.folder, job.statistics) != job.policy_digest:
            raise ValueError(f"{job.policy}: the policy's file has changed since the evaluation began")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SceneWarning)  # the caller has had them
            return Runner(job, job.make(law), law)

    def play(self, runners: dict[str, Runner], law: str, seed: int) -> Row:
        if self._job is None:
            self._imports = FreshImports()
        with working_in(self._folder), self._imports.in_use() if self._imports else contextlib.nullcontext():
            if law not in runners:
                runners[law] = self._new_runner(law)
            return runners[law].play(seed)


def close_runners() -> None:
    for runner in getattr(_worker, "runners", {}).values():
        runner.env.close()
    vars(_worker).clear()


def run_episode(order: Order, law: str, seed: int) -> Row:
    """Play one episode in a worker, which keeps its environments for the next of the same order."""
    with playing:
        if not hasattr(_worker, "order") or _worker.order.token != order.token:
            close_runners()
            _worker.order, _worker.runners = order, {}
        return _worker.order.play(_worker.runners, law, seed)
