"""Evolves several problems of one shape as one tensor of problems times seeds.

Each keeps its own course, which takes the generations that are snapshots alone. In between, the
courses' runs are stacked, with their constraints padded to one width. A run's bits do not depend on
its batch, so every problem gets the numbers that it would get alone.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpps.engine.course import Course
from torchpps.engine.generation import Stepper
from torchpps.engine.outcome import Outcome
from torchpps.engine.search import Runs, Search, stacked_search
from torchpps.ops.tree import map_tensors
from torchpps.problem.evaluation import Evaluation

Surroundings = Callable[[int], contextlib.AbstractContextManager[Any]]


class Convoy:
    """Courses of one algorithm, with the same seeds and budget and no start points or repair.

    Whatever belongs to one course, such as its function, runs within `around` of its index. An
    error there goes to `failures`, and the others carry on.
    """

    def __init__(self, courses: Sequence[Course], around: Surroundings) -> None:
        self._steppers = [Stepper(course) for course in courses]
        self._courses, self._around = courses, around
        self._searches: dict[Hashable, Search] = {}
        self.failures: dict[int, BaseException] = {}

    def run(self, observe: Callable[[int], None]) -> None:
        """`observe` is told each generation that some of the courses have finished."""
        while members := self._furthest_behind():
            first = self._courses[members[0]]
            if len(members) > 1 and first.generation not in first.schedule.snapshots:
                self._travel(self._alike(members), observe)
            else:
                self._each_alone(members)
                observe(first.generation)

    def _furthest_behind(self) -> list[int]:
        live = [i for i, c in enumerate(self._courses) if not c.done and i not in self.failures]
        earliest = min((self._courses[index].generation for index in live), default=0)
        return [index for index in live if self._courses[index].generation == earliest]

    def _alike(self, members: list[int]) -> list[int]:
        shape = self._courses[members[0]].search.shape
        return [index for index in members if self._courses[index].search.shape == shape]

    def _each_alone(self, members: Sequence[int]) -> None:
        for index in members:
            with self._own(index):
                self._steppers[index].step()

    @contextlib.contextmanager
    def _own(self, index: int) -> Iterator[None]:
        try:
            with self._around(index):
                yield
        except (Exception, SystemExit) as error:
            self.failures[index] = error

    def _travel(self, members: list[int], observe: Callable[[int], None]) -> None:
        """Up to the next snapshot, or until one of `members` needs a generation of its own."""
        members, search = self._as_many_as_fit(members)
        courses = [self._courses[index] for index in members]
        generation, own = courses[0].generation, [course.started().runs for course in courses]
        runs = map_tensors(_stacked, *own)
        told: dict[int, Evaluation] | None = {}
        with contextlib.suppress(_Parting):
            while generation not in search.schedule.snapshots:
                runs = self._generation(members, search, runs, own, generation, told := {})
                observe(generation := generation + 1)
            told = None
        for course, part in zip(courses, _unstacked(runs, own), strict=True):
            course.arrive(generation, part)
        if told is not None:
            self._part(members, told)

    def _as_many_as_fit(self, members: list[int]) -> tuple[list[int], Search]:
        shape = self._courses[members[0]].search.shape
        while (key := (shape, *members)) not in self._searches:
            try:
                self._searches[key] = stacked_search([self._courses[i].search for i in members])
            except ValueError:  # One alone is known to fit.
                members = members[: len(members) // 2]
        return members, self._searches[key]

    def _generation(
        self,
        members: list[int],
        search: Search,
        runs: Runs,
        own: list[Runs],
        generation: int,
        told: dict[int, Evaluation],
    ) -> Runs:
        courses = [self._courses[index] for index in members]

        def slopes_at(x: Tensor) -> Tensor:
            parts = zip(courses, x.chunk(len(courses)), strict=True)
            slopes = [course.slopes_at(part) for course, part in parts]
            return torch.cat(slopes)  # type: ignore[arg-type]  # None parts the convoy.

        def slopes_are_true() -> bool:
            if not all(course.slopes_are_true() for course in courses):
                raise _Parting
            return True

        with _parting_on_error():
            proposal = search.with_slopes(runs, generation, slopes_at, slopes_are_true)
        if differentiates := search.schedule.differentiates(generation):
            own = _unstacked(runs, own)
        weighed = []
        for index, part, searched in zip(members, own, proposal.x.chunk(len(own)), strict=True):
            course, outcome = self._courses[index], None
            with self._own(index):
                outcome = self._evaluate(index, searched, differentiates, told)
                if outcome is not None:
                    weighed.append(course.search.weigh(part, generation, outcome))
            if outcome is None or index in self.failures:
                raise _Parting
        with _parting_on_error():
            return search.absorb(runs, generation, proposal, map_tensors(_stacked, *weighed))

    def _evaluate(
        self, index: int, searched: Tensor, differentiates: bool, told: dict[int, Evaluation]
    ) -> Outcome | None:
        course = self._courses[index]
        x = leaf = course.search.space.decode(searched)
        if differentiates:
            x, leaf = course.search.space.with_graph(x)
        evaluation = self._steppers[index].evaluate(x)
        if not differentiates:  # A graph would lead back to these points, and not the course's own.
            told[index] = evaluation
        return course.usual_outcome(evaluation, x, leaf)

    def _part(self, members: list[int], told: dict[int, Evaluation]) -> None:
        """The generation that broke off, taken by each course alone."""
        for index in (index for index in members if index not in self.failures):
            with self._own(index):
                if index in told:
                    self._courses[index].pending()
                    self._courses[index].tell(told[index])
                else:
                    self._steppers[index].step()


class _Parting(Exception):
    """This generation cannot be taken together."""


@contextlib.contextmanager
def _parting_on_error() -> Iterator[None]:
    """Alone, each course shows whether the error is its own."""
    try:
        yield
    except Exception as error:
        raise _Parting from error


def _stacked(*parts: Tensor) -> Tensor:
    width = max(part.shape[-1] for part in parts)
    return torch.cat(
        [p if p.shape[-1] == width else pad(p, (0, width - p.shape[-1])) for p in parts]
    )


def _unstacked(runs: Runs, likes: Sequence[Runs]) -> list[Runs]:
    def part(index: int, whole: Tensor, like: Tensor) -> Tensor:
        return whole.chunk(len(likes))[index][..., : like.shape[-1]].contiguous()

    return [
        map_tensors(lambda whole, like, i=index: part(i, whole, like), runs, own)
        for index, own in enumerate(likes)
    ]
