# The same image as `cargo xtask dist` writes, for those who build with a container engine.
# `--platform linux/amd64,linux/arm64` builds both, with no emulation.
FROM --platform=$BUILDPLATFORM rust:1.95-bookworm AS build
ARG TARGETARCH
WORKDIR /src
COPY . .
RUN cargo xtask dist "$TARGETARCH" && tar -xf dist/*.tar.gz -C /tmp

FROM scratch
LABEL org.opencontainers.image.title=culvert org.opencontainers.image.licenses=Apache-2.0
COPY --from=build /tmp/culvert /usr/local/bin/culvert
COPY --from=build /tmp/LICENSE /usr/share/doc/culvert/LICENSE
ENV PATH=/usr/local/bin
ENTRYPOINT ["/usr/local/bin/culvert"]
