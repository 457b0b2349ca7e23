# Any Debian-like base will do, if its python3 is 3.11 or later.
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BASE_IMAGE} AS python
RUN command -v python3 >/dev/null && python3 -c 'import ensurepip' \
    || { apt-get update && apt-get install --yes --no-install-recommends ca-certificates python3 python3-venv \
         && rm -rf /var/lib/apt/lists/*; }

FROM python AS build
COPY pyproject.toml constraints.txt README.md /source/
COPY radar_pipeline /source/radar_pipeline
COPY drivers /source/drivers
RUN python3 -m venv /opt/radar-pipeline \
    && /opt/radar-pipeline/bin/pip install --no-cache-dir --constraint /source/constraints.txt /source

FROM python
COPY --from=build /opt/radar-pipeline /opt/radar-pipeline
COPY config/docker/settings.yaml /etc/radar-pipeline/settings.yaml
RUN useradd --uid 10001 --no-create-home --home-dir /var/lib/radar-pipeline radar-pipeline \
    && install --directory --owner radar-pipeline --mode 0700 /var/cache/radar-pipeline /var/lib/radar-pipeline
ENV PATH=/opt/radar-pipeline/bin:$PATH NUMBA_CACHE_DIR=/var/cache/radar-pipeline
USER 10001
WORKDIR /var/lib/radar-pipeline
# These kernels serve processors of the same model as the one that builds. On another, the first start compiles its own.
RUN radar-pipeline compile --all
EXPOSE 5555 5556 9555
HEALTHCHECK --interval=10s --timeout=5s --start-period=3m \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9555); c.request('GET', '/healthz'); r = c.getresponse(); print(r.read().decode()); exit(r.status != 200)"]
ENTRYPOINT ["radar-pipeline"]
CMD ["run", "-c", "/etc/radar-pipeline/settings.yaml"]
