"""Tell the secrets in a URI from the rest, whether or not their characters are percent-encoded."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import quote, unquote, unquote_plus

MASK = "***"

# The options of libpq, MySQL's drivers and ODBC that hold no secret, though some name a file that does.
_PUBLIC = re.compile(
    r"ssl(?!.*pass)\w*|gss\w*|krb\w*|keepalives\w*|\w*timeout|\w*application_name|\w*encoding|host(addr)?|port|dbname"
    r"|user(name)?|options|service|passfile|require\w*|channel_binding|target_session_attrs|load_balance_hosts|charset"
    r"|unix_socket|auth_plugin|authentication|driver|encrypt|trust\w*",
    re.IGNORECASE,
)
_SECRET = re.compile(r"pass|pwd?\b|secret|token|key|cred|auth|sig|jwt|dsn|conninfo|odbc_connect", re.IGNORECASE)
_NAME = r"[\w.+%-]+="
_AFTER_LOGIN = re.compile(rf"((?:\[[^]/@]*]|[^][/?@:]*)(?::\d*)?(?:/[^?@]*)?)(?:\?([^@]*|{_NAME}.*))?", re.DOTALL)


class _Option(NamedTuple):
    name: str
    value: str
    secret: bool

    @property
    def known(self) -> bool:
        return bool(_PUBLIC.fullmatch(self.name) or _SECRET.search(self.name))


class _Parts(NamedTuple):
    scheme: str  # with its ://
    login: str
    place: str
    options: list[_Option]

    def joined(self) -> str:
        query = "&".join(f"{name}={quote(value, safe='%+/:,=', errors='replace')}" for name, value, _ in self.options)
        return f"{self.scheme}{self.login}{'@' * bool(self.login)}{self.place}{'?' * bool(query)}{query}"


def percent_encoded(uri: str) -> str | None:
    """`uri` spelt so that every library finds the same password in it, or None if it has no single meaning."""
    if (parts := _split(uri)) is None:
        return None
    login = [_decoded(text) for text in parts.login.split(":", 1)]
    if parts.scheme.startswith("http") and max(map(ord, "".join(login)), default=0) > 255:
        login = [text.encode(errors="replace").decode("latin-1") for text in login]  # requests sends Latin-1
    return parts._replace(login=":".join(quote(text, safe="", errors="replace") for text in login)).joined()


def without_credentials(uri: str | None) -> str | None:
    """With no login and no secret option. Of a URI that cannot be read, only the scheme is safe to show."""
    if uri is None:
        return None
    if (parts := _split(uri)) is None:
        return "".join(re.findall(r"^[\w+.-]+://", uri)) + MASK
    return parts._replace(login="", options=[option for option in parts.options if not option.secret]).joined()


def mask_secrets(text: str, uri: str | None) -> str:
    """A library's message, without the secrets of `uri`, which the library was given `percent_encoded`."""
    text = re.sub(r"(?<=://)[^/@\s]*@", "", text)
    if uri is None or (parts := _split(uri)) is None:
        return text
    secrets = [_decoded(parts.login.split(":", 1)[-1])]
    for option in parts.options:
        if option.secret:
            text = re.sub(rf"(?<![\w.-]){re.escape(option.name)}=[^&\s]*", MASK, text)
            secrets.append(unquote_plus(option.value))
            if not option.known:  # it may be the end of a password, and a driver quotes an option that it refuses
                text = re.sub(rf"""(["']){re.escape(option.name)}\1""", MASK, text)
    for secret in secrets:
        if len(secret) > 5 and not secret.isalpha():  # masking a word wherever it occurs would give it away
            text = text.replace(secret, MASK).replace(quote(secret, safe="", errors="replace"), MASK)
    return text


def _split(uri: str) -> _Parts | None:
    """The login ends at the last @, unless that is in the value of a known option."""
    scheme = "".join(re.findall(r"^[\w+.-]+://", uri))
    rest = uri.removeprefix(scheme)
    if not scheme or scheme == "databricks://" or rest.startswith("/"):  # it has no host, and so no login
        place, _, query = rest.partition("?")
        return None if "@" in place and not (scheme and place[0] == "/") else _Parts(scheme, "", place, _options(query))
    for start in (0, *(found.end() for found in re.finditer("@", rest))):
        login = rest[:start].removesuffix("@")
        if (found := _AFTER_LOGIN.fullmatch(rest, start)) and not re.match(r"[^:]*[/?]", login):
            place, options = found[1], _options(found[2] or "")
            plain = "@" not in found[0] or ("/" in place and all(o.known for o in options if "@" in o.name + o.value))
            return _Parts(scheme, login, place, options) if plain else None
    return None


def _options(query: str) -> list[_Option]:
    """Whatever follows a secret may be more of it, cut off by an &, until a known option begins."""
    options: list[_Option] = []
    for piece in query.split("&"):
        name, _, value = piece.partition("=")
        after_secret = bool(options) and options[-1].secret
        if after_secret and not re.match(_NAME, piece):
            options[-1] = options[-1]._replace(value=f"{options[-1].value}&{piece}")
        elif piece:
            secret = after_secret or bool(_SECRET.search(unquote(name)))
            options.append(_Option(name, value, secret and not _PUBLIC.fullmatch(name)))
    return options


def _decoded(text: str) -> str:
    """A % that encodes no character stands for itself."""
    with suppress(UnicodeDecodeError):
        return unquote(text, errors="strict")
    return text
