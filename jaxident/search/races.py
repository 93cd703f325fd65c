"""Which race to run next, and when the evidence is enough to stop.

The search stops once several independent starts agree, and variations of their fit find no better.
If that fit leaves white residuals, nothing much better can exist. A real model seldom does, and
its fit must then also outlast other kinds of race. A record that looks like noise gets one race.
"""

import itertools
import logging
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxident import deadline
from jaxident.numerics.backend import select
from jaxident.progress import progress
from jaxident.search.race import Candidates, Stepper, Strategy, race
from jaxident.search.signal import looks_like_noise, signal_strength
from jaxident.search.starts import Starts
from jaxident.shooting.refit import SAME, is_white

log = logging.getLogger(__name__)

AGREEING = 3  # independent starts
# Of an output's variance. Giving up on an output is the easiest optimum to find, so starts that
# agree on a fit that leaves more than this are no evidence.
MOST_UNEXPLAINED = 0.5
_TELLING = 50  # samples of an output, in which a misfit as large as the noise is not white


class _Kind(NamedTuple):
    strategy: Strategy
    stepper: Stepper


@dataclass
class Races:
    """Each has so many `lanes`. `independent` holds the losses of the finalists that were drawn
    afresh, and `standing` counts the kinds of race that the leader has survived."""

    starts: Starts
    lanes: int
    results: list[Candidates] = field(default_factory=list)
    independent: list[float] = field(default_factory=list)
    standing: int = 0
    tried: int = 0

    @property
    def leader(self) -> Candidates:
        return select(min(self.results, key=lambda each: each.loss[0]), 0)

    @property
    def agreed(self) -> int:
        return int((np.array(self.independent) < self.leader.loss + SAME).sum())

    @property
    def fits(self) -> bool:
        return bool(is_white(self.starts.task.single, self.leader.misfit))

    @cached_property
    def may_be_noise(self) -> bool:
        return bool(looks_like_noise(self.starts.task.rows))

    @property
    def oscillates(self) -> bool:
        return self.starts.oscillates and not self.may_be_noise

    @property
    def has_stood(self) -> bool:
        """A record that oscillates has many false optima. There the leader must outlast each
        strategy, and the first again with the stiff stepper. Elsewhere one other race will do."""
        return self.standing > (len(self.kinds) // 2 if self.oscillates else 1)

    @property
    def certain(self) -> bool:
        stands = self.has_stood and self.leader.unexplained < MOST_UNEXPLAINED
        return self.agreed >= AGREEING and bool(self.fits or stands)

    @property
    def parameters(self) -> int:
        task = self.starts.task
        return int((~task.table.fixed[0, len(task.model.states) :]).sum())

    @property
    def fewest_starts(self) -> float:
        """Optima multiply with the parameters. And with few samples for each of those, a false
        optimum leaves white residuals too."""
        return 4 * self.parameters**3 / self.starts.task.rows.counts.sum()

    @property
    def is_unanimous(self) -> bool:
        """A race keeps any other decent optimum among its finalists. If there is none, and the
        residuals are long enough to tell, variations have nothing to find."""
        telling = self.starts.task.rows.counts.min() >= _TELLING
        return bool(telling and self.fits and self.agreed == len(self.independent))

    @property
    def is_blank(self) -> bool:
        task, loss = self.starts.task, self.leader.loss
        weak = np.isfinite(loss) and signal_strength(task.single, loss) < 1
        return bool(weak and self.may_be_noise)

    @property
    def kinds(self) -> list[_Kind]:
        """Each strategy, the likeliest first, and then each with the stiff stepper."""
        seen = len(self.starts.views) == len(self.starts.task.model.variables)
        order: list[Strategy] = ["segments", "growing"] if seen else ["growing", "segments"]
        order = [*order, "whole"] if self.oscillates else ["whole", *order]
        return [_Kind(each, stepper) for stepper in ("cheaper", "stiff") for each in order]

    def run(self, budget: int, most_work: float) -> None:
        starts, random, kinds = self.starts, np.random.default_rng(0), itertools.cycle(self.kinds)
        lowest, winner, again, varied = np.inf, self.kinds[0], None, False
        with progress("searching") as stage, deadline.searching():
            while self.tried < budget and most_work > 0:
                stage.text = f"searching, {self.tried} of at most {budget} starts"
                if self.results and (self.is_blank or deadline.is_late()):
                    return
                enough = bool(self.results) and self.certain and self.tried >= self.fewest_starts
                if enough and (varied or self.is_unanimous):
                    return
                if not varied and lowest < np.inf and (enough or self.has_stood):
                    leader, varied = self.leader, True
                    strategy = "whole" if leader.unbroken else "segments"
                    kind = _Kind(strategy, "stiff" if leader.stiff else "explicit")
                    lanes = min(self.lanes, 5 * self.parameters + 2)  # few have few variations
                    drawn = starts.variations(random, leader.values, lanes)
                    found, work = race(starts, *drawn, *kind, lanes)
                else:
                    kind = again or next(kinds)
                    kind = kind._replace(stepper="stiff") if winner.stepper == "stiff" else kind
                    lanes = self.lanes
                    found, work = race(starts, *starts.draw(random, 2 * lanes), *kind, lanes)
                    self.independent += found.loss.tolist()
                    self.standing += again is None
                log.debug("a race (%s, %s): losses %s, work %.2g", *kind, found.loss.round(1), work)
                most_work, self.tried = most_work - work, self.tried + lanes
                self.results.append(found)
                if found.loss[0] < lowest - SAME:
                    winner, self.standing, varied = kind, min(self.standing, 1), False
                lowest = min(lowest, found.loss[0])
                # The kind that leads runs every other race, until enough starts agree with it.
                proven = len(self.results) > 1 and self.agreed < AGREEING
                again = winner if proven and (again is None or self.fits) else None
                if found.exhausted[0] and found.loss[0] == lowest and self.fits:
                    again = kind._replace(stepper="stiff")
