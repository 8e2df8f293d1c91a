"""Keeping credentials out of messages."""

import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import parse_qsl, quote, unquote

_USER = re.compile(r"(?<=://)[^/\s]*@")
#: Object stores allow "/" in a key's secret, and people paste it unescaped.
_USER_AND_PASSWORD = re.compile(r"(?<=://)[^/\s:@]+:(?!\d+(?:/|$))[^\s@]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?([^\s'\"]*=[^\s'\"]*)")
_PUBLIC = ("endpoint_url", "region_name", "region", "profile", "project", "host", "protocol")
_SHORTEST = 4


def public(text: str) -> str:
    """`text` without the user, the password and the query of any URL in it."""
    return _QUERY.sub(r"\1", _USER.sub("", _USER_AND_PASSWORD.sub("", text)))


def redact(text: str, url: str, options: Mapping[str, Any] | None) -> str:
    """`text` without anything that the URL or the options hold in confidence."""
    text = public(text)
    found = {*_in_url(url), *_in_options(options)}
    spellings = {form for s in found for form in (s, unquote(s), quote(s, safe=""))}
    for secret in sorted(spellings, key=len, reverse=True):
        if len(secret) >= _SHORTEST:
            text = text.replace(secret, "***")
    return text


def _in_url(url: str) -> Iterator[str]:
    for user in _USER.findall(url) + _USER_AND_PASSWORD.findall(url):
        yield from user.removesuffix("@").split(":")
    for _, query in _QUERY.findall(url):
        yield from (value for _, value in parse_qsl(query))


def _in_options(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _in_url(str(item)) if key in _PUBLIC else _in_options(item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _in_options(item)
    elif isinstance(value, str | bytes):
        yield value if isinstance(value, str) else value.decode(errors="replace")
