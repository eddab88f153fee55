"""A gateway's tool lookups, cached for each tenant and dropped by tag when its tools change.

Start `cstp-cache serve`, then run `python examples/tool_lookup.py`.
"""

from cstp_cache import Client

cache = Client()
REGISTRY = {("billing", "refund"): "v1", ("billing", "invoice"): "v1", ("search", "find"): "v1"}


@cache.cached(
    "tools",
    tenant=lambda arguments: arguments["tenant"],
    tags=lambda arguments: [f"gateway:{arguments['gateway']}"],
    ttl=60,
)
def find_tool(tenant: str, gateway: str, name: str) -> str | None:
    print(f"  the registry is asked for {gateway}/{name}")
    return REGISTRY.get((gateway, name))


def show(title: str) -> None:
    print(title)
    print(" ", [find_tool("acme/eu", gateway, name) for gateway, name in REGISTRY])


def main() -> None:
    cache.invalidate(namespace="tools")
    show("First lookups:")
    show("Repeated:")

    REGISTRY["billing", "refund"] = "v2"
    cache.invalidate(tag="gateway:billing")
    show("After the billing gateway changed:")


if __name__ == "__main__":
    main()
