"""The progress bar and an interrupt, in a real kernel."""

import asyncio
import re

import pytest
from jupyter_client.manager import start_new_async_kernel

SETUP = """
import kaczjax

def solve(p, **options):
    endless = {"atol": 1e-5, "patience": 10**9, "max_steps": 10**9, "max_passes": 2 * 10**9}
    return kaczjax.solve(lambda x, p: x**2 - p, 0.3, "abnk2", args=p, **endless, **options)
"""


async def execute(client, code, has_printed=None):
    """The reply, what was printed, and the last state of each widget."""
    printed, widgets = [], {}

    def record(message):
        content = message["content"]
        if message["msg_type"] == "stream" and content["name"] == "stdout":
            printed.append(content["text"])
            if has_printed is not None:
                has_printed.set()
        if message["msg_type"] in ("comm_open", "comm_msg"):
            widgets.setdefault(content["comm_id"], {}).update(content["data"].get("state", {}))

    reply = await client.execute_interactive(
        code, output_hook=record, stop_on_error=False, timeout=120
    )
    return reply["content"], "".join(printed), list(widgets.values())


async def check_a_solve_and_its_bar(client):
    code = "sol = solve(4.0, progress=True); print(int(sol.steps), round(float(sol.x), 4))"
    reply, printed, widgets = await execute(client, code)
    assert reply["status"] == "ok"
    steps, x = printed.split()
    assert x == "2.0"
    assert any(state.get("bar_style") == "success" for state in widgets)
    assert any(re.search(rf"\s{steps}/\?.*residual=", str(state.get("value"))) for state in widgets)


async def check_an_interrupt(manager, client, options):
    code = f"print('running', flush=True); solve(-1.0, {options})"  # x^2 = -1 has no root
    has_printed = asyncio.Event()
    cell = asyncio.create_task(execute(client, code, has_printed))
    await asyncio.wait_for(has_printed.wait(), 120)
    await asyncio.sleep(0.5)
    await manager.interrupt_kernel()
    assert (await cell)[0]["ename"] == "KeyboardInterrupt"


@pytest.mark.slow
def test_a_bar_an_interrupt_and_the_next_solve():
    async def use_a_kernel():
        manager, client = await start_new_async_kernel()
        try:
            await execute(client, SETUP)
            await check_a_solve_and_its_bar(client)
            for options in ("", "progress=True"):
                await check_an_interrupt(manager, client, options)
                await check_a_solve_and_its_bar(client)
        finally:
            client.stop_channels()
            await manager.shutdown_kernel(now=True)

    asyncio.run(use_a_kernel())
