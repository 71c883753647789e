# Untested: no container engine has built or run this file. docs/install.md has the commands.

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out

FROM debian:bookworm-slim
RUN install -d -o 65532 -g 65532 -m 700 /var/lib/mcrelay && install -d /etc/mcrelay
COPY --from=build /out/bin/mcrelay /usr/bin/mcrelay
COPY packaging/mcrelay.toml /etc/mcrelay/mcrelay.toml
USER 65532:65532
VOLUME /var/lib/mcrelay
ENV MCRELAY_CONFIG=/etc/mcrelay/mcrelay.toml
EXPOSE 5004-5008/udp 8470/tcp
HEALTHCHECK CMD ["mcrelay", "ctl", "health"]
ENTRYPOINT ["mcrelay"]
CMD ["serve", "--config", "/etc/mcrelay/mcrelay.toml"]
