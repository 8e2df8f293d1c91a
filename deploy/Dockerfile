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
ENV PATH=/opt/venv/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1
USER 1000:1000
WORKDIR /data
CMD ["daskrecon", "--help"]
