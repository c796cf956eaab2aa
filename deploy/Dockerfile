# From the repository's root: docker build -f deploy/Dockerfile -t sidekey:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --bin sidekey

# glibc, libgcc and the CA roots; no shell and no package manager.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /src/target/release/sidekey /usr/local/bin/sidekey
# A number, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
# Probes and Prometheus come to the container's address. Redis's protocol stays on loopback.
ENV SIDEKEY_ADMIN_ADDR=0.0.0.0:9121
EXPOSE 9121
ENTRYPOINT ["/usr/local/bin/sidekey"]
