# For linux/amd64, linux/arm64, and linux/arm/v6 or v7. It compiles on the builder's own processor, with no emulation.
# The build image is Debian 12, or any that has what packaging/build-static needs. The binary is static, so any
# runtime image will do: --build-arg RUNTIME_IMAGE=debian:bookworm-slim gives one with a shell.
ARG BUILD_IMAGE=debian:bookworm-slim
ARG RUNTIME_IMAGE=scratch

FROM --platform=$BUILDPLATFORM ${BUILD_IMAGE} AS build
ARG TARGETARCH
WORKDIR /source
COPY packaging/build-static packaging/
# Debian keeps only the newest version of a package, so none is pinned.
# hadolint ignore=DL3008,SC2086
RUN packages="$(packaging/build-static --missing "${TARGETARCH:-native}")" \
    && if [ -n "$packages" ]; then \
        apt-get update && apt-get install -y --no-install-recommends $packages && rm -rf /var/lib/apt/lists/*; \
    fi
COPY . .
RUN binary="$(packaging/build-static "${TARGETARCH:-native}")" \
    && install -D "$binary" /image/usr/bin/modgate \
    && install -D -m 644 -t /image/usr/share/doc/modgate LICENSE-APACHE LICENSE-MIT packaging/debian/copyright \
    && install -d /image/etc/modgate

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="modgate" \
      org.opencontainers.image.description="A Modbus gateway: Modbus TCP to RTU and ASCII, with Prometheus metrics" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
COPY --from=build /image /
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
# Loopback cannot be reached from outside a container.
ENV MODGATE_HTTP__BIND=0.0.0.0:9502
# For `modgate reload --pid 1`. This folder is writable even when the rest is not.
ENV RUNTIME_DIRECTORY=/dev/shm
EXPOSE 502 9502
HEALTHCHECK --interval=10s --timeout=15s --start-period=5s CMD ["/usr/bin/modgate", "health"]
ENTRYPOINT ["/usr/bin/modgate"]
CMD ["run"]
