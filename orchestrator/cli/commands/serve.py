"""`dctmpc serve`: simulate a campaign's OPC UA reactors."""

from __future__ import annotations

import asyncio
import ipaddress
import signal
from collections import defaultdict
from contextlib import suppress
from urllib.parse import urlsplit

from orchestrator.campaign import Campaign, RunSpec, load_campaign
from orchestrator.cli.options import CampaignFile, Overrides, parse_overrides
from orchestrator.terminal.display import printable
from workers.real.settings import OpcUaSettings


def serve(campaign: CampaignFile, overrides: Overrides = None) -> None:
    """Simulate a campaign's OPC UA reactors on loopback, at its plant.step_seconds, until Ctrl-C."""
    loaded = load_campaign(campaign, parse_overrides(overrides))
    with suppress(asyncio.CancelledError):
        asyncio.run(_serve(_by_url(loaded)))


def _by_url(campaign: Campaign) -> dict[str, list[RunSpec]]:
    served = defaultdict(list)
    for spec in campaign.runs():
        if isinstance(plant := spec.reactor.settings.plant, OpcUaSettings):
            if not _is_loopback(str(urlsplit(plant.url).hostname)):
                message = "the simulator serves on loopback only. Add --set plant.url=opc.tcp://127.0.0.1:4840."
                raise campaign.document.error([(("plant", "url"), message)])
            served[plant.url].append(spec)
    if not served:
        raise campaign.document.error([(("plant",), "no run has `kind: opcua`, so there is nothing to serve.")])
    return served


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


async def _serve(served: dict[str, list[RunSpec]]) -> None:
    from workers.opcua.server import ReactorServer, ServedReactor, open_laboratory

    servers, reactors = [], list[ServedReactor]()
    for specs in served.values():
        reactors += (own := [ServedReactor(spec.process, spec.reactor) for spec in specs])
        servers.append(ReactorServer(own, own[0].settings.secrets()))
        await servers[-1].start()
    remarks = open_laboratory(reactors)  # only now: if the address is taken, another simulator is writing those files
    for url, specs in served.items():
        print(f"Serving {len(specs)} simulated reactor{'s' * (len(specs) > 1)} at {url} (Ctrl-C stops it)", flush=True)
    for remark in remarks:
        print(printable(remark), flush=True)
    running = asyncio.gather(*(server.run() for server in servers))
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, running.cancel)
    await running
