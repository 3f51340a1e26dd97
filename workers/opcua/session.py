"""One OPC UA session, used from ordinary code. It connects when needed, and again after any failure."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import threading
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto

from dctmpc import InputError
from workers.opcua import certificates
from workers.real.actuators import whole_of
from workers.real.settings import NODE, OpcUaSettings

T = TypeVar("T")

_SESSION_SECONDS = 30  # Servers allow few sessions, so one that a killed process left behind must expire soon.

logging.getLogger("asyncua").addHandler(logging.NullHandler())  # each failure is reported where it is handled


class Session:
    """A restarted server may number its namespaces differently, so `ns=2` stays the URI that it was first seen as."""

    def __init__(self, settings: OpcUaSettings, secrets: Mapping[str, str], first_namespaces: Sequence[str]) -> None:
        self._settings, self._secrets = settings, secrets
        for name in (settings.password_env, settings.key_password_env):
            if name and name not in secrets:
                raise InputError(f"The environment variable {name} is not set. Put the password in it.")
        self._client: Client | None = None
        self.first_namespaces, self._namespaces = list(first_namespaces), list[str]()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)  # it keeps the session alive
        self._thread.start()

    def call(self, request: Callable[[Client], Awaitable[T]], *, once: bool = False) -> T:
        """With `once`, it is never sent again: the first may have landed, though no answer came."""
        return asyncio.run_coroutine_threadsafe(self._call(request, once), self._loop).result()

    def node(self, text: str) -> ua.NodeId:
        """Valid during a call only. That of an element is its array's."""
        namespace, identifier = self._split(text)
        if isinstance(namespace, str):
            if namespace not in self._namespaces:
                raise InputError(f"The server has no namespace {namespace}. It has: {', '.join(self._namespaces)}.")
            namespace = self._namespaces.index(namespace)
        plain = ua.NodeId.from_string(identifier) if identifier[0] != "s" else ua.NodeId(identifier[2:])
        return ua.NodeId(plain.Identifier, namespace, None if identifier[0] == "i" else plain.NodeIdType)

    def lasting_name(self, text: str) -> str:
        """The same for a node however it is spelt, and after a restart."""
        if not self.first_namespaces:
            raise ConnectionError(f"{self._settings.url} has never answered")
        namespace, identifier = self._split(text)
        if isinstance(namespace, int) and namespace < len(self.first_namespaces):
            namespace = self.first_namespaces[namespace]
        spelt = identifier if identifier[0] == "s" else ua.NodeId.from_string(identifier).to_string()
        element = text.removesuffix(whole_of(text))
        return f"{element}{'nsu' if isinstance(namespace, str) else 'ns'}={namespace};{spelt}"

    def _split(self, text: str) -> tuple[str | int, str]:
        """The namespace, as a URI if its index can change, which 0 and 1 cannot, and the rest."""
        match = NODE.fullmatch(whole_of(text))
        assert match is not None
        index = int(match["index"] or 0)
        pinned = 2 <= index < len(self.first_namespaces)
        return match["uri"] or (self.first_namespaces[index] if pinned else index), match["id"]

    def close(self) -> None:
        if self._thread.is_alive():
            asyncio.run_coroutine_threadsafe(self._disconnect(), self._loop).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    async def _call(self, request: Callable[[Client], Awaitable[T]], once: bool) -> T:
        """A session that turns out to be dead gets one fresh try, since the server may have restarted long ago."""
        while True:
            fresh = self._client is None
            try:
                async with asyncio.timeout(3 * self._settings.timeout_seconds):
                    return await request(self._client or await self._connect())
            except Exception:  # a missing namespace too, which a server that is starting up may yet add
                await self._disconnect()
                if fresh or once:
                    raise

    async def _connect(self) -> Client:
        settings = self._settings
        self._client = client = Client(settings.url, settings.timeout_seconds, watchdog_intervall=_SESSION_SECONDS / 3)
        client.name = client.description = "dctmpc"
        client.session_timeout = 1000 * _SESSION_SECONDS
        try:
            if settings.security != "none":
                await self._secure(client)
        except InputError:
            self._client = None
            raise
        if settings.username and settings.password_env:
            client.set_user(settings.username)
            client.set_password(self._secrets[settings.password_env])
        await client.connect()
        self._namespaces = await client.get_namespace_array()
        self.first_namespaces += self._namespaces[len(self.first_namespaces) :]
        return client

    async def _secure(self, client: Client) -> None:
        """The channel is encrypted for the pinned certificate, so no other server can answer."""
        settings = self._settings
        own, pinned = (
            certificates.read_certificate(Path(str(path)))
            for path in (settings.certificate, settings.server_certificate)
        )
        key = certificates.read_file(Path(str(settings.private_key)))
        password = self._secrets.get(settings.key_password_env or "")
        client.application_uri = certificates.application_uri(own)
        try:
            await client.set_security(
                getattr(security_policies, f"SecurityPolicy{settings.security}"),
                uacrypto.CertProperties(certificates.as_der(own), "der"),
                uacrypto.CertProperties(key, "pem" if certificates.is_pem(key) else "der", password),
                server_certificate=uacrypto.CertProperties(certificates.as_der(pinned), "der"),
                mode=ua.MessageSecurityMode.SignAndEncrypt,
            )
        except (ValueError, TypeError):
            raise InputError(f"{settings.private_key} cannot be opened. Check it, and key_password_env.") from None

    async def _disconnect(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(client.disconnect(), 1)
            with contextlib.suppress(Exception):
                client.disconnect_socket()
