import time

import pytest

from napari_svcm.core.machine.job import Job
from napari_svcm.errors import Cancelled


@pytest.mark.parametrize("threads", [1, 3])
def test_outputs_keep_their_order_and_the_first_error_is_the_one_raised(threads):
    def slowly(item):
        time.sleep(0.02 * (item == 2))
        return [0, 1][item] if failing else item

    with Job(threads) as job:
        failing = False
        assert (job.map(slowly, range(9)), job.map(slowly, [])) == (list(range(9)), [])
        failing = True
        with pytest.raises(IndexError):  # of item 2, which ends after "x" has raised its TypeError
            job.map(slowly, [0, 1, 2, "x"])


def test_a_cancelled_map_takes_no_more_items():
    def cancel(*_):
        raise Cancelled

    begun = []
    with pytest.raises(Cancelled), Job(2, cancel) as job:
        job.map(lambda item: (begun.append(item), time.sleep(0.01)), range(10_000))
    assert 0 < len(begun) < 10_000


@pytest.mark.parametrize("threads", [1, 2])
def test_work_aside_gives_its_outcome_or_its_error(threads):
    with Job(threads) as job:
        assert job.aside(lambda: 3)() == 3
        with pytest.raises(ZeroDivisionError):
            job.aside(lambda: 1 / 0)()
