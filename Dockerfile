# The same image as `cargo xtask dist` writes, for those who build with a container engine.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo xtask dist && tar -xf dist/*.tar.gz -C /tmp

FROM scratch
LABEL org.opencontainers.image.title=culvert org.opencontainers.image.licenses=Apache-2.0
COPY --from=build /tmp/culvert /usr/local/bin/culvert
COPY --from=build /tmp/LICENSE /usr/share/doc/culvert/LICENSE
ENV PATH=/usr/local/bin
ENTRYPOINT ["/usr/local/bin/culvert"]
