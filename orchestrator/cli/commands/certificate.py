"""`dctmpc certificate`: make this machine's identity for OPC UA servers."""

from __future__ import annotations

from orchestrator.cli.options import Destination


def certificate(folder: Destination) -> None:
    """Make the certificate and private key with which this machine identifies itself to OPC UA servers."""
    from workers.opcua.certificates import create_certificate

    public, private = folder / "controller.der", folder / "controller-key.pem"
    create_certificate(public, private, "controller")
    print(f"Wrote {public} and {private}. Add the first to the server's trusted certificates.")
