import sys

import torch

import matrl_fn
from tests import truth


def test_two_gloo_ranks_with_cold_separate_caches(tmp_path):
    processes = [
        truth.start_python(
            f"from tests.fn import two_ranks; two_ranks.main({rank}, {str(tmp_path / 'meet')!r})",
            MATRL_FN_CACHE_DIR=str(tmp_path / str(rank)),
            GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo",
            OMP_NUM_THREADS="1",
        )
        for rank in range(2)
    ]
    try:
        for process in processes:
            assert truth.output_of(process).split()[-1] == "done"
    finally:
        for process in processes:
            process.kill()


def test_spread_in_a_single_process_is_a_plain_call():
    X = matrl_fn.distributed.spread(matrl_fn.root, 8 * torch.eye(2), 3)
    assert torch.allclose(X, 2 * torch.eye(2))
