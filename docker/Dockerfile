# From the root of the repository:
#
#   docker build -f docker/Dockerfile -t caddis .
#   docker build -f docker/Dockerfile -t caddis-test --target test .

ARG RUST_IMAGE=rust:1

FROM --platform=${BUILDPLATFORM:-linux} ${RUST_IMAGE} AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock LICENSE-APACHE LICENSE-MIT THIRD-PARTY-NOTICES docker/build-binary ./
COPY crates crates
ARG TARGETARCH
RUN sh build-binary
RUN install -D -m 644 -t /image/usr/share/doc/caddis LICENSE-APACHE LICENSE-MIT THIRD-PARTY-NOTICES \
 && install -d /image/etc/caddis \
 && install -d -m 750 -o 65532 -g 65532 /image/data \
 && echo 'caddis:x:65532:65532::/data:/sbin/nologin' >/image/etc/passwd \
 && echo 'caddis:x:65532:' >/image/etc/group
# Git does not fix a file's mode, and the user of the image must be able to read these.
COPY docker/caddis.toml docker/test.toml /settings/
RUN chmod 644 /settings/*

FROM scratch AS base
COPY --from=build /image /
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
# The defaults are in a file because variables would override a file that is mounted here.
ENV CADDIS_CONFIG=/etc/caddis/caddis.toml
LABEL org.opencontainers.image.title="Caddis" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
EXPOSE 1883

FROM base AS test
COPY --from=build /settings/test.toml /etc/caddis/caddis.toml
EXPOSE 8080
HEALTHCHECK --interval=1s --timeout=5s --retries=10 CMD ["caddis", "health"]
ENTRYPOINT ["caddis", "test"]

# The last stage is the default target.
FROM base AS broker
COPY --from=build /settings/caddis.toml /etc/caddis/caddis.toml
# A variable, so that mounting a file does not turn storage off.
ENV CADDIS_DATA_DIR=/data
VOLUME /data

HEALTHCHECK --interval=5s --timeout=5s --start-period=1m CMD ["caddis", "health"]
ENTRYPOINT ["caddis"]
