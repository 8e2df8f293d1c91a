"""Connecting to a scheduler: promptly or not at all, and never less securely than was asked."""

import asyncio
import os
import socket
import ssl
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeAlias

import dask

from daskrecon._errors import ClusterError

_TLSFile: TypeAlias = str | os.PathLike[str] | None

_SECONDS = 5.0
#: Each TLS file: what it is, its command-line option and its Dask setting.
_FILES = {
    "tls_ca_file": ("CA certificate", "--tls-ca-file", "distributed.comm.tls.ca-file"),
    "tls_client_cert": ("certificate", "--tls-cert", "distributed.comm.tls.client.cert"),
    "tls_client_key": ("private key", "--tls-key", "distributed.comm.tls.client.key"),
}


@contextmanager
def connect(
    address: str,
    *,
    ca_file: _TLSFile = None,
    cert: _TLSFile = None,
    key: _TLSFile = None,
    timeout: float | None = None,
) -> Iterator[Any]:
    """A `distributed.Client` of the scheduler at `address`, closed when the block ends.

    TLS files that are not given are taken from Dask's configuration. Raises `ValueError` for
    arguments that cannot work, and `ClusterError` if no scheduler answers in `timeout` seconds.
    """
    from distributed import Client

    address = _complete(address)
    security = _security(address, dict(zip(_FILES, (ca_file, cert, key), strict=True)))
    seconds = _SECONDS if timeout is None else timeout
    try:
        # A client's own time limit does not cover the handshake, and lasts for its whole life.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, _knock(address, security, seconds)).result()
        client = Client(address, security=security)
    except Exception as error:
        raise ClusterError(_diagnosis(address, error, seconds)) from error
    try:
        yield client
    finally:
        client.close()


def _complete(address: str) -> str:
    from distributed.comm import parse_address, parse_host_port

    try:
        scheme, location = parse_address(address)
        host, port = parse_host_port(location)
        if scheme in ("tcp", "tls", "ws", "wss") and host and 0 < port < 65536:
            return f"{scheme}://{location}"
    except ValueError:
        pass
    raise ValueError(
        f"the scheduler's address must be like tcp://HOST:8786 or tls://HOST:8786, not {address!r}"
    )


def _security(address: str, given: dict[str, _TLSFile]) -> Any:
    from distributed import Security

    if not address.startswith(("tls://", "wss://")):
        secure = f"use tls://{address.partition('://')[2]}"
        if any(given.values()):
            raise ValueError(f"certificates were given, but {address} is not encrypted; {secure}")
        if dask.config.get("distributed.comm.require-encryption"):
            raise ValueError(f"Dask is set to require encryption, and {address} has none; {secure}")
        return Security()
    files = {}
    for field, (what, option, setting) in _FILES.items():
        if value := given[field] or dask.config.get(setting):
            files[field] = path = os.path.expanduser(os.fspath(value))
            # Dask also takes the text of a certificate in place of its path.
            if "\n" not in path and not os.path.isfile(path):
                raise ValueError(f"the TLS {what} {path} does not exist or is not a file")
            if "\n" not in path and not os.access(path, os.R_OK):
                raise ValueError(f"the TLS {what} {path} cannot be read by this user")
        elif field != "tls_client_key":  # which may be in the certificate's file
            raise ValueError(f"{address} needs a TLS {what}; give {option}, or set {setting}")
    security = Security(require_encryption=True, **files)
    try:
        security.get_connection_args("client")
    except ssl.SSLError as error:
        names = ", ".join(path for path in files.values() if "\n" not in path)
        raise ValueError(
            f"the TLS files {names} cannot be used ({error.reason or error}); give a CA "
            "certificate, a certificate and its private key, all in PEM form"
        ) from None
    return security


async def _knock(address: str, security: Any, seconds: float) -> None:
    from distributed.comm import connect as open_comm

    # The inner limit comes first where it applies, since its error has the cause.
    async with asyncio.timeout(seconds + 0.5):
        comm = await open_comm(address, seconds, **security.get_connection_args("client"))
        try:
            await comm.write({"op": "identity", "reply": True})
            kind = (await comm.read()).get("type")
        finally:
            await comm.close()
    if kind in ("Worker", "Nanny"):
        raise OSError(f"that is a {kind.lower()}")


def _diagnosis(address: str, error: BaseException, seconds: float) -> str:
    from distributed.comm import get_address_host_port

    cause = error
    while (deeper := cause.__cause__) is not None and isinstance(deeper, Exception):
        cause = deeper
    if isinstance(cause, TimeoutError):  # Dask keeps only its last try, which had no time left
        try:
            socket.create_connection(get_address_host_port(address), 1).close()
        except (ConnectionError, socket.gaierror) as refusal:
            cause = refusal
        except OSError:
            pass
    text = str(cause).rpartition(">: ")[2] or f"no answer in {seconds:g} s"
    if "certificate" in text.lower():
        remedy = "its certificate and this one must be signed by the same CA"
    elif isinstance(cause, ConnectionRefusedError | socket.gaierror):
        remedy = "check the address, and that the scheduler is running"
    elif address.startswith("tls://"):
        remedy = "check that it is running, uses TLS, and trusts this certificate"
    else:
        remedy = "check that it is running on that port; if it uses TLS, write tls://"
    return f"cannot connect to the scheduler at {address} ({text}); {remedy}"
