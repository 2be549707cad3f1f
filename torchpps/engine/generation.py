"""Takes a course through one generation with its problem's own function."""

import torch
from torch import Tensor

from torchpps.engine.consistency import ConsistencyCheck
from torchpps.engine.course import Course
from torchpps.problem.evaluation import Evaluation
from torchpps.problem.gradients import evaluate_with_graph
from torchpps.problem.problem import function_of, with_record
from torchpps.suites.benchmark import Benchmark


class Stepper:
    def __init__(self, course: Course) -> None:
        problem = course.problem
        self._is_built_in = isinstance(function_of(problem), Benchmark)
        is_trusted = problem.noisy or course.record or self._is_built_in
        self.course, self._check = course, None if is_trusted else ConsistencyCheck(course)

    def step(self) -> None:
        course = self.course
        is_plain = course.generation and not course.schedule.differentiates(course.generation)
        if self._is_built_in and is_plain and not course.search.steps.compiled:
            with torch.inference_mode():  # It spares each op autograd's bookkeeping.
                return self._step()
        return self._step()

    def _step(self) -> None:
        _, x = self.course.pending()
        evaluation = self.evaluate(x)
        if self._check is not None:
            self._check.look(x, evaluation)
        self.course.tell(evaluation, is_matched=True)

    def evaluate(self, x: Tensor) -> Evaluation:
        course, problem = self.course, self.course.problem
        if course.record is not None:
            problem = with_record(problem, course.record, course.generation)
        if x.requires_grad:
            return evaluate_with_graph(problem.evaluate, x, course.search.algorithm.name)
        if not self._is_built_in:  # It may use autograd itself.
            return problem.evaluate(x)
        with torch.no_grad():
            return problem.evaluate(x)
