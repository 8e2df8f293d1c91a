"""Options for S3, which s3fs and deltalake spell differently. Either spelling serves both."""

from collections.abc import Mapping
from typing import Any

SCHEMES = ("s3://", "s3a://")
#: The name in s3fs of each option of deltalake, which may also have "aws_" before it.
_NAMES = {
    "access_key_id": "key",
    "secret_access_key": "secret",
    "session_token": "token",
    "endpoint_url": "endpoint_url",
    "endpoint": "endpoint_url",
    "profile": "profile",
    "skip_signature": "anon",
    "region": "region_name",
    "default_region": "region_name",
}
_ONLY_DELTALAKE = ("aws_", "allow_", "conditional_put", "virtual_hosted_style_request")


def _bare(name: str) -> str:
    return name.lower().removeprefix("aws_")


def for_s3fs(options: Mapping[str, Any]) -> dict[str, Any]:
    ours = {_NAMES.get(_bare(name), name): value for name, value in options.items()}
    if "anon" in ours:
        ours["anon"] = str(ours["anon"]).lower() in ("true", "1")
    if region := ours.pop("region_name", None):
        ours["client_kwargs"] = {"region_name": region, **(ours.get("client_kwargs") or {})}
    return {k: v for k, v in ours.items() if not k.lower().startswith(_ONLY_DELTALAKE)}


def for_deltalake(options: Mapping[str, Any]) -> dict[str, str]:
    spellings = {ours: f"aws_{theirs}" for theirs, ours in reversed(_NAMES.items())}
    theirs = {
        spellings.get(_NAMES.get(_bare(name), name), name): _text(value)
        for name, value in {**(options.get("client_kwargs") or {}), **options}.items()
        if isinstance(value, str | int)
    }
    plain = theirs.get("aws_endpoint_url", "").startswith("http://")
    if plain and "allow_http" not in map(_bare, theirs):
        theirs["allow_http"] = "true"
    return theirs


def _text(value: str | int) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
