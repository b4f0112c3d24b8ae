"""A real IPython kernel, driven as a notebook drives it."""

import pytest
from jupyter_client.manager import start_new_kernel
from support import listing, until


@pytest.fixture
def kernel():
    manager, client = start_new_kernel()
    yield manager, client
    client.stop_channels()
    manager.shutdown_kernel()
    until(lambda: listing("jobs", "pool", "status") == [])


def test_cells_share_a_pool_and_get_their_own_output(kernel):
    manager, client = kernel

    def cell(code, on_text=lambda text: None):
        shown = []

        def show(message):
            content = message["content"]
            shown.append(content.get("text") or content.get("data", {}).get("text/plain") or content.get("ename", ""))
            on_text(shown[-1])

        client.execute_interactive(code, output_hook=show, timeout=60)
        return "".join(shown)

    assert cell("import time, skylift as sky\npool = sky.Compute(infra='local', slots=1)\npool.nodes") == "1"
    cell(
        "def helper(): return 1\n@sky.function\ndef work(seconds=0): print('hi'); time.sleep(seconds); return helper()"
    )
    assert cell("work() >> pool") == "hi\n1"
    cell("def helper(): return 2")
    assert cell("await (work() > pool)") == "hi\n2"
    assert cell("work(600) >> pool", lambda text: "hi" in text and manager.interrupt_kernel()).endswith("Interrupt")
    assert cell("work() >> pool") == "hi\n2"
