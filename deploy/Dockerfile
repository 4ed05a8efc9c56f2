# It has no torch, so train any network elsewhere and mount the bundles.
FROM python:3.12-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY service service
COPY training training
COPY examples examples
COPY models models
RUN python -m venv /opt/rigwatch && /opt/rigwatch/bin/pip install --no-cache-dir ".[cluster]"

FROM python:3.12-slim-bookworm
# A new volume takes this folder's owner.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp rigwatch \
    && install -d -o rigwatch -g rigwatch /var/lib/rigwatch
COPY --from=build /opt/rigwatch /opt/rigwatch
# For Kubernetes. Compose mounts the checkout's over them.
COPY --from=build /src/models /srv/models
ENV PATH=/opt/rigwatch/bin:$PATH PYTHONUNBUFFERED=1 PYTHONFAULTHANDLER=1
# ONNX Runtime would otherwise report its use to Microsoft.
ENV ORT_DISABLE_TELEMETRY=1
# On the volume, so that only the first start compiles.
ENV XDG_CACHE_HOME=/var/lib/rigwatch/.cache
USER 10001:10001
WORKDIR /var/lib/rigwatch
EXPOSE 9464
ENTRYPOINT ["rigwatch"]
CMD ["run", "/etc/rigwatch/rigwatch.toml"]
