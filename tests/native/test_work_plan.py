"""How a batch is shared among threads, for far more cores than a test machine has."""

import itertools
import math

import pytest

from matrl_schedules.backends import extension

SIZES = [3, 95, 96, 130, 256, 400, 1024]


def runs(count, size, threads):
    """The size of a team, and the length of each team's run of matrices."""
    team_size, firsts = extension.module.plan_work(count, size, threads)
    assert firsts[0] == 0
    return team_size, [end - start for start, end in itertools.pairwise([*firsts, count])]


def rows_of_the_busiest(count, size, threads):
    team_size, lengths = runs(count, size, threads)
    return max(lengths) * math.ceil(size / 16 / team_size) * 16


@pytest.mark.parametrize("size", SIZES)
def test_every_matrix_has_one_team_and_every_team_its_own_threads(size):
    for threads, count in itertools.product(range(1, 129), [*range(1, 70), 127, 129, 1000]):
        team_size, lengths = runs(count, size, threads)
        assert team_size * len(lengths) <= threads and team_size <= math.ceil(size / 16)
        assert 1 <= min(lengths) >= max(lengths) - 1


@pytest.mark.parametrize("size", SIZES)
def test_there_is_no_cliff_from_one_batch_or_thread_count_to_the_next(size):
    for threads, count in itertools.product(range(1, 128), range(1, 140)):
        rows = rows_of_the_busiest(count, size, threads)
        assert rows <= 1.5 * rows_of_the_busiest(count + 1, size, threads)
        assert rows_of_the_busiest(count, size, threads + 1) <= 1.5 * rows


def test_many_threads_take_whole_matrices_or_form_small_teams():
    for count in (32, 33):
        team_size, lengths = runs(count, 96, 64)
        assert team_size * len(lengths) >= count and max(lengths) == 1
    assert runs(1, 1024, 64)[0] >= 32
