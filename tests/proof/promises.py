"""The two invariants behind claim 1 of docs/proof.md, checked at every step.

1. Against the scene as last sent, no pair is nearer than the lesser of the margin and where it was.
2. For each thing, some version that was sent has the link outside the margin, or no nearer than where it started.

Each is waived while the arm brakes along a stop that was proved before the change.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from tests.proof.world import MARGIN

TALLY = Counter()  # what has been tried, so that a test can tell that it was not idle
LATECOMER = MARGIN / 2  # what a thing may cost beside its error, if it appears while the link is inside some margin


class Moment(NamedTuple):
    """The setpoint, the same with the real fingers, and the two ends of where the shield takes those to be.

    With a stream, those are of its row, and the setpoint is `ahead` of that at the end of a step.
    """

    q: np.ndarray
    gripped: np.ndarray
    span: np.ndarray
    ahead: np.ndarray | None = None


class Step(NamedTuple):
    """`versions` has the one of each thing that was last sent. It `brakes` if it may have kept to an earlier stop."""

    before: Moment
    after: Moment
    versions: dict
    brakes: bool
    is_lost: bool


class Promise:
    """What one pair is owed.

    A real finger may still be on its way to setpoints that were sent before a change. So it is owed only what the
    worst place in its span was, which is looked up when it is needed.

    Attributes:
        least: What the first invariant allows, which has held `since` a moment.
        records: What the second allows for each version, which has held since the `start`.
        may_brake: For each of the two, whether the arm may still be on a stop that did not know of the change.
    """

    def __init__(self, world, pair, is_real_finger, step, distances, may_brake, allowance):
        self.world, self.pair, self.terms, self.is_real_finger = world, pair, world.terms(pair), is_real_finger
        self.is_finger, self.may_brake, self.allowance = world.has_finger(pair), [may_brake] * 2, allowance
        self._take_version(step.versions.get(pair.other, 0), step.before, distances)
        self._start(step.before, distances)

    def _take_version(self, version, moment, distances):
        self.version, self.since, self.least = version, moment, self.terms.least(distances[version])
        self.has_overlapped = self._overlaps(distances[version])

    def _start(self, moment, distances):
        self.start, self.records = moment, [self.terms.least(each) for each in distances]

    def start_outside(self, moment):
        self._start(moment, [np.inf] * len(self.records))

    def follow(self, steps, distances):
        """Check some steps, given the distances at their ends and evenly between, with a row for each version."""
        terms, between = self.terms, (distances.shape[1] - 1) // len(steps)
        if not (self.is_finger or steps[-1].brakes) and distances.min() > terms.margin + terms.standout:
            self._take_version(steps[-1].versions.get(self.pair.other, 0), steps[-1].after, distances[:, -1])
            self.start_outside(steps[-1].after)
            self.may_brake = [False] * 2
            return
        samples = distances.T.tolist()
        for i, step in enumerate(steps):
            self._follow_step(step, samples[i * between : (i + 1) * between + 1])
        TALLY["touches"] += bool(terms.touch_from is not None and distances.min() < 0 < self.least + MARGIN)

    def _follow_step(self, step, samples):
        if (version := step.versions.get(self.pair.other, 0)) != self.version:
            self._take_version(version, step.before, samples[0])
            self.may_brake[0] = True
        self.may_brake = [each and step.brakes for each in self.may_brake]
        nearest = min(each[version] for each in samples)
        # A link that brakes through a thing keeps the allowance of that overlap until it is outside the margin.
        least, records, has_overlapped = self.least, self.records, self.has_overlapped
        has_overlapped &= samples[-1][version] < self.terms.margin + self.terms.standout
        if self.may_brake[0]:
            self._take_version(version, step.after, samples[-1])
            if has_overlapped:
                self.least, self.has_overlapped = min(self.least, least), True
        elif nearest < self.least:
            self._check_as_last_sent(nearest)
        elif not (self.is_finger or self.has_overlapped):  # those may go back part of the way that they came
            self.least = max(self.least, self.terms.least(samples[-1][version]))
        if self.may_brake[1]:
            self._start(step.after, samples[-1])
            if has_overlapped:
                self.records = np.minimum(self.records, records).tolist()
        elif nearest < self.terms.margin:
            self._check_some_version(samples)
            TALLY["steps inside a margin"] += 1

    def _owed_to_span(self, moment):
        return [self.terms.least(each) for each in self.world.least_distances([moment.q], moment.span)[self.pair][:, 0]]

    def _owed_to_setpoint(self, moment):
        """An overlap's allowance is the setpoint's depth, so a stream may follow it that far."""
        distances = self.world.distances([moment.ahead])[self.pair][:, 0]
        return [self.terms.least(each) if self._overlaps(each) else np.inf for each in distances]

    def _overlaps(self, distance):
        return distance < self.terms.margin - MARGIN + self.terms.standout

    def _check_as_last_sent(self, nearest):
        if self.since.ahead is not None:
            self.least = min(self.least, self._owed_to_setpoint(self.since)[self.version])
        if self.is_real_finger:
            self.least = min(self.least, self._owed_to_span(self.since)[self.version])
        what = "a finger" if self.is_finger else "a link"
        assert nearest >= self.least, (
            f"{what} came nearer: {self.pair} is at {nearest:.5f}, and is owed {self.least:.5f}"
        )

    def _shortfall(self, samples):
        sent = self.world.things[self.pair.other].sent if len(self.records) > 1 else [0]
        return max(min(self.records[k] - each[k] for k in sent) for each in samples) - self.allowance

    def _check_some_version(self, samples):
        if self.is_real_finger and self._shortfall(samples) > 0:
            self.records = np.minimum(self.records, self._owed_to_span(self.start)).tolist()
        if self.start.ahead is not None and self._shortfall(samples) > 0:
            self.records = np.minimum(self.records, self._owed_to_setpoint(self.start)).tolist()
        shortfall = self._shortfall(samples)
        assert shortfall <= 0, f"errors add up: {self.pair} is {shortfall:.5f} too near to every version that was sent"


class Promises:
    """All that is owed in a world. Check the steps that were taken before anything comes or goes.

    Attributes:
        latecomers: The names of each bead and thing that are allowed `LATECOMER`.
        unclaimed: The things of which nothing is claimed for now.
        let_go: A thing that was put down, and that the fingers may still open through.
        just_attached: The loads that have not taken a step. They may brake into things only if the shield is lost.
    """

    def __init__(self, world, between):
        self.world, self.between, self.owed, self.let_go = world, between, {}, None
        self.latecomers, self.unclaimed, self.just_attached = set(), set(), set()

    def forget(self, name):
        self.owed = {(pair, real): promise for (pair, real), promise in self.owed.items() if name not in pair}
        self.latecomers = {names for names in self.latecomers if name not in names}

    def renew(self, beads, moment):
        """Some beads rest outside all margins, so they are owed the whole margin from some version of everything."""
        self.latecomers = {names for names in self.latecomers if names[0] not in beads}
        for (pair, _), promise in self.owed.items():
            if pair.bead in beads and pair.other in self.world.things:
                promise.start_outside(moment)
                promise.allowance = 0.0

    def _along(self, path):
        shares = np.arange(1, self.between + 1)[:, None] / self.between
        path = np.array(path)
        return self.world.distances(np.vstack([path[0], *(path[:-1, None] + shares * np.diff(path, axis=0)[:, None])]))

    def check(self, steps):
        moments = [steps[0].before, *(step.after for step in steps)]
        found = self._along([each.q for each in moments])
        for pair, distances in found.items():
            self._follow(pair, False, steps, distances)
        if any((each.gripped != each.q).any() for each in moments):
            found = self._along([each.gripped for each in moments])
        for pair in filter(self.world.has_finger, found):
            self._follow(pair, True, steps, found[pair])
        self.just_attached = set()

    def _follow(self, pair, is_real_finger, steps, distances):
        if pair.other in self.unclaimed or (pair.other == self.let_go and self.world.has_finger(pair)):
            return
        if (pair, is_real_finger) not in self.owed:
            may_brake = steps[0].is_lost or pair.bead not in self.just_attached
            allowance = LATECOMER * (pair[:2] in self.latecomers)
            promise = Promise(self.world, pair, is_real_finger, steps[0], distances[:, 0], may_brake, allowance)
            self.owed[pair, is_real_finger] = promise
        self.owed[pair, is_real_finger].follow(steps, distances)
