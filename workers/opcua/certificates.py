"""Self-signed application certificates, as OPC UA uses them."""

from __future__ import annotations

import os
import socket
from pathlib import Path

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from dctmpc import InputError

_DAYS = 5 * 365


def create_certificate(certificate: Path, key: Path, role: str) -> None:
    """Write a new pair. Only its owner can read the key, and nothing is overwritten."""
    for path in (certificate, key):
        if path.exists():
            raise InputError(f"{path}: exists, and a server may trust it. Remove it, or choose another folder.")
        path.parent.mkdir(parents=True, exist_ok=True)
    host, secret = socket.gethostname(), cert_gen.generate_private_key()
    names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(f"urn:{host}:dctmpc:{role}"), x509.DNSName(host)]
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    made = cert_gen.generate_self_signed_app_certificate(secret, f"dctmpc {role}", {}, names, uses, _DAYS)
    with os.fdopen(os.open(key, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(cert_gen.dump_private_key_as_pem(secret))
    certificate.write_bytes(made.public_bytes(Encoding.PEM if certificate.suffix == ".pem" else Encoding.DER))


def read_certificate(path: Path) -> x509.Certificate:
    """PEM or DER, whatever the file is called."""
    content = read_file(path)
    try:
        return (x509.load_pem_x509_certificate if is_pem(content) else x509.load_der_x509_certificate)(content)
    except ValueError:
        raise InputError(f"{path} is not a certificate. Export it as DER or PEM.") from None


def read_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the path.") from None


def is_pem(content: bytes) -> bool:
    return b"-----BEGIN" in content


def as_der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(Encoding.DER)


def application_uri(certificate: x509.Certificate) -> str:
    """Servers refuse a client whose URI differs from that in its certificate."""
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                return uri
    raise InputError("The certificate names no application URI. Make one with `dctmpc certificate DIR`.")
