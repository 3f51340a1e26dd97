"""The subcommands for real reactors: `safe`, `serve` and `certificate`."""

from __future__ import annotations

import asyncio
import ipaddress
import signal
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

import typer

from orchestrator.campaign import Campaign, RunSpec, load_campaign, parse_override
from orchestrator.cli.common import FAILED, CampaignFile, Changes, Folder
from orchestrator.real.guardian import after_guardian
from orchestrator.real.safety import make_all_safe, safe_report
from orchestrator.store import Store
from orchestrator.terminal.display import printable
from workers.real.settings import OpcUaSettings


def safe(folder: Folder) -> None:
    """Write the safe inputs of the real reactors that a crash left running. Exits with 1 if that fails for one."""
    store = Store.open(folder)
    with store.lock.held(), after_guardian(store, print):
        problems = make_all_safe(store)
    for run, problem in problems.items():
        print(printable(safe_report(run, problem)))
    if others := [record.run for record in store.records() if record.real and record.run not in problems]:
        print(printable(f"Not contacted, since their journals show no input left on: {', '.join(others)}."))
    if not problems:
        print("No real reactor of this campaign was left running.")
    raise typer.Exit(FAILED if any(problems.values()) else 0)


def serve(campaign: CampaignFile, changes: Changes = None) -> None:
    """Simulate a campaign's OPC UA reactors on loopback, at its plant.step_seconds, until Ctrl-C."""
    loaded = load_campaign(campaign, [parse_override(text) for text in changes or ()])
    with suppress(asyncio.CancelledError):
        asyncio.run(_serve(_by_url(loaded)))


def certificate(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write them.")]) -> None:
    """Make the certificate and private key with which this machine identifies itself to OPC UA servers."""
    from workers.opcua.certificates import create_certificate

    public, private = folder / "controller.der", folder / "controller-key.pem"
    create_certificate(public, private, "controller")
    print(f"Wrote {public} and {private}. Add the first to the server's trusted certificates.")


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
    from workers.opcua.server import ReactorServer, ServedReactor

    servers = []
    for url, specs in served.items():
        reactors = [ServedReactor(spec.process, spec.reactor) for spec in specs]
        servers.append(ReactorServer(reactors, reactors[0].settings.secrets()))
        await servers[-1].start()
        print(f"Serving {len(specs)} simulated reactor{'s' * (len(specs) > 1)} at {url} (Ctrl-C stops it)", flush=True)
    running = asyncio.gather(*(server.run() for server in servers))
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, running.cancel)
    await running
