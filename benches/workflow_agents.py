"""The synthetic agents of workflow.py.

Their steps are those of the CSTP server's decision protocol. How often each is taken is a guess.
"""

import http.client
import json
import random
import time
from collections.abc import Generator
from typing import Any

AGENTS = ("ada", "ben", "cy")
REVIEWER = "dee"
CHANGES = ("cache", "compress", "split", "replicate", "validate", "batch", "expire", "sign")
SUBJECTS = ("invoices", "session tokens", "build artifacts", "search results", "nightly reports")
KINDS = ("architecture", "integration", "process", "tooling")

Params = dict[str, Any]
#: Yields who calls, the method and its parameters, and is sent the result.
Script = Generator[tuple[str, str, Params], Params, None]


def call(port: int, token: str, method: str, params: Params) -> Params:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
    try:
        request = {"jsonrpc": "2.0", "id": 0, "method": f"cstp.{method}", "params": params}
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        connection.request("POST", "/cstp", json.dumps(request).encode(), headers)
        response = connection.getresponse()
        if response.status != http.HTTPStatus.OK:
            raise SystemExit(f"{method} failed with HTTP {response.status}: {response.read()!r}")
        reply = json.load(response)
    finally:
        connection.close()
    if "result" not in reply:
        raise SystemExit(f"{method} failed: {reply}")
    return dict(reply["result"])


def play(port: int, script: Script, pause: float, dice: random.Random) -> list[tuple[str, float]]:
    """Each call's method, and the seconds for which it was waited."""
    waits: list[tuple[str, float]] = []
    step = next(script, None)
    while step is not None:
        time.sleep(dice.triangular(0, 2 * pause))
        started = time.perf_counter()
        result = call(port, *step)
        waits.append((step[1], time.perf_counter() - started))
        try:
            step = script.send(result)
        except StopIteration:
            step = None
    return waits


def history(decisions: int) -> Script:
    """What the server holds at the start. Half of it has been reviewed."""
    dice = random.Random(0)
    for number in range(decisions):
        fields = {"decision": _topic(dice), "category": dice.choice(KINDS), "confidence": 0.75}
        recorded = yield REVIEWER, "recordDecision", fields
        if number % 2:
            yield REVIEWER, "reviewDecision", {"id": recorded["id"], "outcome": "success"}


def work(agent: str, tasks: int, dice: random.Random) -> Script:
    unreviewed: list[str] = []
    for _ in range(tasks):
        topic = _topic(dice)
        context, search = {"taskDescription": topic}, {"query": topic, "limit": 5}
        yield agent, "getSessionContext", context
        yield agent, "queryDecisions", search

        # Half of the plans are worded as the search was. The stock guardrails want the reviews.
        action = {
            "description": dice.choice([topic, f"First step to {topic}"]),
            "category": dice.choice(KINDS),
            "stakes": "low",
            "confidence": 0.8,
            "context": {"code_review": True, "architecture_review": True},
        }
        reasons = [{"type": "empirical", "text": f"{dice.randrange(9999)} requests were slow"}]
        id = (yield agent, "preAction", {"action": action, "reasons": reasons})["decisionId"]
        if id is None:
            raise SystemExit("preAction recorded nothing; the checkout's guardrails may block it")

        for thought in ("Read the code", "Made the change", "Ran the tests"):
            yield agent, "recordThought", {"id": id, "text": thought}
            if dice.random() < 0.6:
                yield agent, "getSessionContext", context
        review = dice.random()
        if review < 0.5:
            yield REVIEWER, "queryDecisions", search
            yield agent, "queryDecisions", search
        if review < 0.25:
            fields = {"decision": f"Agree to {topic}", "category": "process"}
            yield REVIEWER, "recordDecision", fields
        yield agent, "updateDecision", {"id": id, "updates": {"decision": f"Shipped: {topic}"}}

        if unreviewed and dice.random() < 0.4:
            yield agent, "getCalibration", {}
            yield agent, "reviewDecision", {"id": unreviewed.pop(0), "outcome": "success"}
        unreviewed.append(id)


def _topic(dice: random.Random) -> str:
    return f"{dice.choice(CHANGES)} {dice.choice(SUBJECTS)} for customer {dice.randrange(100_000)}"
