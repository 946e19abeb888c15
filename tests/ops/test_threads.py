import threading

import pytest
import torch

from forestseg.errors import collect_warnings, warn
from forestseg.ops.backend import backend_for, use_backend
from forestseg.ops.threads import side_by_side

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_pieces_run_at_once_with_the_callers_settings_and_a_share_of_its_threads():
    meeting, seen = threading.Barrier(2, timeout=30), []

    def work(item):
        meeting.wait()
        warn(f"piece {item}")
        seen.append((backend_for(CPU), torch.get_num_threads(), torch.is_grad_enabled()))

    with use_backend("tensor"), collect_warnings() as warnings:
        side_by_side(work, [0, 1], CPU)
    assert seen == [("tensor", 1, False)] * 2
    assert sorted(warnings) == ["piece 0", "piece 1"]


def test_a_failure_reaches_the_caller_and_later_threads_have_all_cores_again():
    with pytest.raises(ZeroDivisionError):
        side_by_side(lambda item: 1 / item, [1, 0, 2], CPU)
    found = [torch.get_num_threads()]
    later = threading.Thread(target=lambda: found.append(torch.get_num_threads()))
    later.start()
    later.join()
    assert found == [2, 2]
