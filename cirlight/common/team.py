"""The processes that share the reading of a table, and how they tell each other what they found."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from cirlight.errors import CirlightWarning, InputError, warn

Result = TypeVar("Result")


def _alone(value: Any) -> list[Any]:
    return [value]


class _Attempt(NamedTuple):
    """What one process did. It has a result or a refusal, and may have warnings."""

    result: Any
    refusal: str | None
    warnings: list[str]


class Team(NamedTuple):
    """The defaults are those of a single process. All must call the same methods, in one order.

    Attributes:
        rank: This process's place, from 0.
        size: How many there are.
        exchange: Takes a value in each process, and gives all of them to each, in their order.
        shows_progress: Whether this one draws bars.
    """

    rank: int = 0
    size: int = 1
    exchange: Callable[[Any], list[Any]] = _alone
    shows_progress: bool = False

    def gather(self, work: Callable[[], Result]) -> list[Result]:
        """Each process's result. A refusal in any stops them all, and all give every warning."""
        if self.size == 1:
            return [work()]
        attempts: list[_Attempt] = self.exchange(_attempt(work))
        for message in dict.fromkeys(text for attempt in attempts for text in attempt.warnings):
            warn(message)
        for attempt in attempts:
            if attempt.refusal is not None:
                raise InputError(attempt.refusal)
        return [attempt.result for attempt in attempts]

    def each(self, work: Callable[[], Result]) -> Result:
        """As `gather`, but the result stays in its process."""
        kept: list[Result] = []
        self.gather(lambda: kept.append(work()))
        return kept[0]

    def first(self, work: Callable[[], Result]) -> Result:
        """As `gather`, but only the first process works, and all get its result."""
        return cast(Result, self.gather(lambda: work() if self.rank == 0 else None)[0])


def _attempt(work: Callable[[], Any]) -> _Attempt:
    result = refusal = None
    with warnings.catch_warnings(record=True, action="always", category=CirlightWarning) as caught:
        try:
            result = work()
        except (InputError, OSError) as error:
            refusal = str(error)
    ours = [str(each.message) for each in caught if each.category is CirlightWarning]
    return _Attempt(result, refusal, ours)
