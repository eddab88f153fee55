# docker build -t cstp-cache .                     exact matching only
# docker build -t cstp-cache --target semantic .   with the embedding model

FROM rust:1.95-bookworm AS build
RUN apt-get update -qq && apt-get install -y -qq --no-install-recommends python3
WORKDIR /src
COPY . .
RUN cargo build --release --locked --bin cstp-cache && python3 scripts/packaging/notices.py

# `model install` fetches the model from Hugging Face, and ONNX Runtime with pip.
FROM python:3.11-slim-bookworm AS model
COPY --from=build /src/target/release/cstp-cache /usr/local/bin/
RUN cstp-cache model install --model-dir /model && chmod -R a+rX /model
# `model install` keeps only ONNX Runtime's library, so its notices are taken from the same release.
RUN pip install --no-deps --target /tmp/runtime onnxruntime==1.32.0 \
    && mkdir -p /notices/onnxruntime \
    && cp /tmp/runtime/onnxruntime/LICENSE /tmp/runtime/onnxruntime/ThirdPartyNotices.txt /notices/onnxruntime \
    && echo "The model in /model is all-MiniLM-L6-v2 by Sentence Transformers, as converted by Xenova, under Apache-2.0." > /notices/model.txt

FROM gcr.io/distroless/cc-debian12:nonroot AS base
COPY --from=build /src/target/release/cstp-cache /usr/local/bin/
COPY LICENSE /usr/share/doc/cstp-cache/
COPY --from=build /src/third-party /usr/share/doc/cstp-cache/third-party
# Off loopback, the admin calls and the status page need CSTP_QUERY_CACHE_ADMIN_TOKEN.
ENV CSTP_QUERY_CACHE_LISTEN=0.0.0.0:8101
USER 65532:65532
EXPOSE 8101
HEALTHCHECK --interval=15s --timeout=6s CMD ["/usr/local/bin/cstp-cache", "stats", "--json"]
ENTRYPOINT ["/usr/local/bin/cstp-cache"]
CMD ["serve"]

FROM base AS semantic
COPY --from=model /model /model
COPY --from=model /notices /usr/share/doc/cstp-cache/third-party
ENV CSTP_QUERY_CACHE_MODEL_DIR=/model CSTP_QUERY_CACHE_SEMANTIC=true

FROM base AS exact
