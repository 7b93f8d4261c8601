# An image with the three programs, for examples/deploy/kubernetes.yaml. See docs/deployment.md.

FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out

FROM debian:bookworm-slim
COPY --from=build /out/bin/ /usr/local/bin/
# A new volume at this place takes its owner from it.
RUN install -d -o 10001 -g 10001 -m 700 /var/lib/session-bank
USER 10001:10001
EXPOSE 5001 9464
CMD ["branch"]
