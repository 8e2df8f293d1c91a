# One image for the scheduler, the workers and the client. Build it from the top of the checkout:
#   docker build -f deploy/Dockerfile -t daskrecon .
FROM python:3.11-slim AS build
COPY LICENSE README.md pyproject.toml /src/
COPY daskrecon /src/daskrecon
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir "/src[all]"

FROM python:3.11-slim
COPY --from=build /opt/venv /opt/venv
COPY deploy/health.py /opt/health.py
# A new volume takes the mode of /data, and must be writable for whichever user is chosen.
RUN useradd --uid 1000 --user-group daskrecon && install -d -m 1777 /data
# Only root can write beside the package, so compiled loops are cached where any user can.
ENV PATH=/opt/venv/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1 NUMBA_CACHE_DIR=/tmp/numba-cache
USER 1000:1000
WORKDIR /data
CMD ["daskrecon", "--help"]
