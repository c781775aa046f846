# The CPU image by default. For the CUDA image, add:
#   --build-arg BUILD_BASE=nvidia/cuda:13.0.2-devel-ubuntu24.04
#   --build-arg BASE=nvidia/cuda:13.0.2-base-ubuntu24.04
# The two bases must be one release of one distribution.
ARG BASE=debian:12-slim
ARG BUILD_BASE=${BASE}

FROM ${BUILD_BASE} AS build
WORKDIR /src
COPY . .
RUN ./run package deb && mkdir /packages && cp build/cans*.deb /packages && rm /packages/cans-dev_*
# The toolkit's own cuBLAS can give wrong products on recent GPUs.
RUN mkdir /beside-plugin && if grep -qs libcublasLt.so.13 build/lib/cans/libcans_cuda.so; then \
      scripts/fetch-cublas.sh /beside-plugin; fi

FROM ${BASE}
LABEL org.opencontainers.image.title=cans org.opencontainers.image.version=2.0.0
COPY --from=build /packages /packages
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends /packages/*.deb \
 && rm -rf /packages /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
COPY --from=build /beside-plugin /usr/lib/cans
COPY deploy/image-defaults.toml /etc/cans/defaults.toml
USER 65532:65532
ENV CANSD_DEFAULTS=/etc/cans/defaults.toml CANS_SERVER=127.0.0.1:50051
EXPOSE 50051 9464
# With TLS or tokens, give this check CANS_TLS_CA, CANS_TLS_SERVER_NAME and CANS_TOKEN_FILE.
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["cans", "info", "--timeout=3s"]
ENTRYPOINT ["cansd"]
