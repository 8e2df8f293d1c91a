"""Exit with status 0 only if the Dask process at each HOST:PORT says that it is well.

It asks over HTTP, because importing Dask every few seconds would take CPU from the workers. The
answer comes from the process's event loop, so one that hangs fails too.
"""

import http.client
import sys

SECONDS = 3


def problem(address: str) -> str | None:
    connection = http.client.HTTPConnection(address, timeout=SECONDS)
    try:
        connection.request("GET", "/health")
        status = connection.getresponse().status
    except (OSError, http.client.HTTPException) as error:
        return f"{address} does not answer: {error}"
    return None if status == 200 else f"{address} answers with status {status}"


if __name__ == "__main__":
    addresses = sys.argv[1:] or sys.exit("usage: health.py HOST:PORT...")
    sys.exit("; ".join(filter(None, map(problem, addresses))) or 0)
