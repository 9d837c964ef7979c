"""The card layer, on the fake driver and, where there is one, on a real card."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
import pytest

from jaxvol_kernels.gpu import card as driver
from jaxvol_kernels.gpu.card import CardError, cards
from jaxvol_kernels.gpu.device import NoDeviceError
from jaxvol_kernels.threads import as_worker
from tests.kernels.gpu.fake_driver import count, on_fake_cards, run_on_fake_cards

ADD_SQUARES = """
DEVICE NOINLINE long long square(long long x) { return x * x; }
DEVICE void thread_main(const long long *block, long long thread, Flag cancelled) {
  ((long long *)block)[thread] += square(thread);
}
"""
# The words say: that the thread has started, that it may end, and whether it was cancelled.
WAIT = """
DEVICE void thread_main(const long long *block, long long thread, Flag cancelled) {
  volatile long long *words = (volatile long long *)block;
  words[0] = 1;
  for (long long turn = 0; !words[1] && !*cancelled; turn++) {
#ifdef __CUDA_ARCH__
    if (turn > 30000000) break;  // So that a failure does not leave a real card spinning.
#endif
  }
  words[2] = *cancelled;
}
"""


def kernel_of(card, source):
    return card.load(card.compile(source))


def uploaded(card, values):
    words = np.array(values, np.int64)
    memory = card.allocate(words.nbytes)
    card.upload(memory.address, words)
    return memory


def downloaded(card, address, size):
    card.download(address, words := np.empty(size, np.int64))
    return words.tolist()


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def wait_for_start(card, memory):
    wait_until(lambda: downloaded(card, memory.address, 1) == [1])


def check_squares(card, kernel, threads):
    memory = uploaded(card, [7] * (threads + 40))
    card.launch(kernel, memory.address, threads)
    expected = [7 + thread**2 for thread in range(threads)] + [7] * 40
    assert downloaded(card, memory.address, threads + 40) == expected


def copies_and_launches():
    card = cards()[0]
    memory = uploaded(card, range(5))
    card.fill(memory.address + 8, 0xFF, 16)
    card.upload(memory.address, np.empty(0))
    assert downloaded(card, memory.address, 5) == [0, -1, -1, 3, 4]
    with pytest.raises(ValueError, match="contiguous"):
        card.upload(memory.address, np.arange(4)[::2])
    with pytest.raises(ValueError, match="writeable"):
        card.download(memory.address, np.frombuffer(bytes(8)))
    kernel = kernel_of(card, ADD_SQUARES)
    for threads in (0, 1, 32, 77):
        check_squares(card, kernel, threads)
    assert not int(driver.call("cuCtxGetCurrent"))


def threads_share_cards():
    kernels = {card: kernel_of(card, ADD_SQUARES) for card in cards()}
    with ThreadPoolExecutor(6) as pool:
        jobs = [(card, kernel, n) for n in range(1, 60) for card, kernel in kernels.items()]
        list(pool.map(lambda job: check_squares(*job), jobs))


def ctrl_c_ends_the_kernel():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    card = cards()[0]
    kernel, squares = kernel_of(card, WAIT), kernel_of(card, ADD_SQUARES)
    memory = uploaded(card, [0, 0, 0])

    def interrupt():
        wait_for_start(card, memory)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        card.launch(kernel, memory.address, 1)
    assert downloaded(card, memory.address, 3) == [1, 0, 1]
    check_squares(card, squares, 40)


def stopping_one_worker_spares_another():
    card = cards()[0]
    kernel = kernel_of(card, WAIT)
    stopped, spared = uploaded(card, [0, 0, 0]), uploaded(card, [0, 0, 0])

    def work(memory, stop):
        with as_worker(lambda: 1, stop):
            card.launch(kernel, memory.address, 1)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(work, stopped, stop := threading.Event())
        second = pool.submit(work, spared, threading.Event())
        wait_for_start(card, stopped)
        wait_for_start(card, spared)
        stop.set()
        with pytest.raises(CancelledError):
            first.result()
        card.upload(spared.address + 8, np.ones(1, np.int64))
        second.result()
    assert downloaded(card, stopped.address, 3) == [1, 0, 1]
    assert downloaded(card, spared.address, 3) == [1, 1, 0]


def addresses_pass_32_bits():
    card = cards()[0]
    if card.free_memory() < 2**33:
        pytest.skip("the card is too small")
    memory = card.allocate(2**32 + 8)
    card.upload(memory.address, np.array([1]))
    card.upload(memory.address + 2**32, np.array([2]))
    assert downloaded(card, memory.address, 1) == [1]
    assert downloaded(card, memory.address + 2**32, 1) == [2]


CHECKS = [
    copies_and_launches,
    threads_share_cards,
    ctrl_c_ends_the_kernel,
    stopping_one_worker_spares_another,
    addresses_pass_32_bits,
]


@pytest.mark.parametrize("check", CHECKS)
def test_on_two_fake_cards(check):
    run_on_fake_cards(check, cards=2, memory=2**34)


@pytest.mark.parametrize("check", CHECKS)
def test_on_a_real_card(check):
    try:
        cards()
    except NoDeviceError:
        pytest.skip("there is no card")
    check()


@on_fake_cards(cards=2, architecture=86, memory=2**33)
def test_listing_cards_uses_none_of_them():
    first, second = cards()
    assert cards()[1] is second
    assert (second.name, second.description) == ("cuda:1", "Fake card (sm_86, 8 GiB)")
    assert first.max_threads is None
    assert count("cuDevicePrimaryCtxRetain") == 0
    memory = second.allocate(2**20)
    assert count("cuDevicePrimaryCtxRetain") == 1
    assert (first.free_memory(), second.free_memory()) == (2**33, 2**33 - 2**20)
    del memory


@pytest.mark.parametrize("pools", [True, False])
def test_memory_runs_out_and_is_freed_by_any_thread(pools):
    def check():
        (card,) = cards()
        held = [card.allocate(800), card.allocate(0)]
        assert card.free_memory() == 199
        with pytest.raises(MemoryError, match="smaller chunk_size"):
            card.allocate(200)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(held.clear).result()
        assert (count("allocations"), card.free_memory()) == (0, 1000)
        card.allocate(1000)

    run_on_fake_cards(check, memory=1000, pools=pools)


@on_fake_cards(memory=1000)
def test_freed_memory_is_kept_for_a_while_and_then_given_back():
    def free_for_others():
        with card._context():
            return driver.call("cuMemGetInfo")

    (card,) = cards()
    card.allocate(800)
    assert (card.free_memory(), free_for_others()) == (1000, 200)
    wait_until(lambda: free_for_others() == 1000)


@on_fake_cards(watchdog=True, multiprocessors=10, launch_status=702)
def test_a_watchdog_limits_launches_and_is_named_when_it_ends_one():
    (card,) = cards()
    assert card.max_threads == 1280
    with pytest.raises(CardError, match=r"CUDA_ERROR_LAUNCH_TIMEOUT from a kernel.*watchdog"):
        check_squares(card, kernel_of(card, ADD_SQUARES), 5)


@on_fake_cards(launch_status=700)
def test_a_failed_kernel_is_named_and_so_is_every_later_use():
    (card,) = cards()
    with pytest.raises(CardError, match=r"CUDA_ERROR_ILLEGAL_ADDRESS from a kernel.*Restart"):
        check_squares(card, kernel_of(card, ADD_SQUARES), 5)
    with pytest.raises(CardError, match="CUDA_ERROR_ILLEGAL_ADDRESS"):
        card.allocate(8)


@on_fake_cards()
def test_a_forked_child_is_refused_and_frees_nothing():
    (card,) = cards()
    memory = uploaded(card, [5])
    if not (child := os.fork()):
        del memory  # The fake aborts on any call here.
        for use in (cards, card.free_memory):
            with pytest.raises(NoDeviceError, match=r"forked.*'spawn'.*'forkserver'"):
                use()
        sys.exit()
    assert os.waitpid(child, 0)[1] == 0
    assert downloaded(card, memory.address, 1) == [5]


def test_the_fake_fails_a_copy_beyond_an_allocation():
    def overrun():
        memory = cards()[0].allocate(8)
        with pytest.raises(CardError, match="CUDA_ERROR_INVALID_VALUE from cuMemcpyHtoDAsync"):
            cards()[0].upload(memory.address, np.zeros(2))

    with pytest.raises(pytest.fail.Exception, match=r"status 0\n.*not within an allocation"):
        run_on_fake_cards(overrun)


@on_fake_cards()
def test_a_driver_that_cannot_serve_says_why():
    for name, value, message in [
        ("CARDS", "0", r"no CUDA device \(CUDA_ERROR_NO_DEVICE\).*nvidia-smi"),
        ("INIT_STATUS", "803", "CUDA_ERROR_SYSTEM_DRIVER_MISMATCH"),
        ("INIT_STATUS", "3", "forked.*'spawn'"),
        ("VERSION", "12040", r"for CUDA 12\.4.*driver 580"),
    ]:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv(f"FAKE_CUDA_{name}", value)
            with pytest.raises(NoDeviceError, match=message):
                cards()


def test_without_a_driver_the_error_names_the_remedy():
    api = pytest.importorskip("cuda.bindings.driver")
    try:
        api.cuDriverGetVersion()
    except RuntimeError:
        with pytest.raises(NoDeviceError, match=r"no NVIDIA driver.*JAXVOL_GPU_DEVICE=cpu"):
            cards()
    else:
        pytest.skip("there is a driver")


def test_without_cuda_bindings_the_error_names_the_remedy(monkeypatch):
    monkeypatch.setattr(driver, "_started_by", None)
    monkeypatch.setitem(sys.modules, "cuda.bindings.driver", None)
    with pytest.raises(NoDeviceError, match=r'needs cuda-bindings.*pip install "\.\[gpu\]"'):
        cards()
