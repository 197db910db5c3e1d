"""Shows which methods ran, since a later link of the chain would hide a broken one."""

import contextlib
from typing import NamedTuple
from unittest import mock

from matrl_fn._methods import chain
from matrl_fn._methods.protocol import Bound


class Ran(NamedTuple):
    """`answered` has a boolean for each member that the method was given."""

    method: object
    answered: list


@contextlib.contextmanager
def using(methods, table="METHODS"):
    chain.chain.cache_clear()
    try:
        with mock.patch.object(chain, table, tuple(methods)):
            yield
    finally:
        chain.chain.cache_clear()


@contextlib.contextmanager
def watching():
    """Yields two lists, which get a `Ran` for each run and for each derivative."""
    forwards, backwards = [], []

    def noted(runs, method, attempt, count):
        declined = set(attempt.declined) if attempt.answer else range(count)
        runs.append(Ran(method, [member not in declined for member in range(count)]))
        return attempt

    def watched(method):
        def bind(kind):
            if not isinstance(bound := method.bind(kind), Bound):
                return bound
            return bound._replace(run=lambda x: noted(forwards, method, bound.run(x), x.count))

        def derivative(point, G):
            return noted(backwards, method, method.derivative(point, G), len(G))

        return method._replace(bind=bind, derivative=derivative)

    general = map(watched, chain.GENERAL_METHODS)
    with using(map(watched, chain.METHODS)), using(general, "GENERAL_METHODS"):
        yield forwards, backwards


def names(runs):
    """Of the methods that answered a member, in order."""
    return list(dict.fromkeys(run.method.name for run in runs if any(run.answered)))
