"""Tasks that are handed to workers by the handful."""

from functools import partial

from thzinv_cli.batch.workers import in_workers


def note(folder, number):
    (folder / str(number)).touch(exist_ok=False)


def test_each_task_is_done_once_and_before_it_is_given_out(tmp_path):
    numbers = list(range(3, 400, 2))
    with in_workers(partial(note, tmp_path), numbers, 2) as finished:
        assert [number for number in finished if (tmp_path / str(number)).exists()] == numbers
    assert len(list(tmp_path.iterdir())) == len(numbers)
