# An agent with the cache beside it. Set AGENT_IMAGE, CSTP_SERVER_URL, CSTP_TOKEN and
# CSTP_QUERY_CACHE_ADMIN_TOKEN, then run `docker compose up --build`.
services:
  cache:
    build: ../..
    image: cstp-cache
    environment:
      CSTP_QUERY_CACHE_UPSTREAM: ${CSTP_SERVER_URL:?the base URL of the CSTP server}
      CSTP_QUERY_CACHE_ADMIN_TOKEN: ${CSTP_QUERY_CACHE_ADMIN_TOKEN:?a secret for the status page}
      # The name that the agent uses. A web page's own name for the published port is refused.
      CSTP_QUERY_CACHE_ALLOWED_HOSTS: cache
    ports:
      - 127.0.0.1:8101:8101
    read_only: true
    cap_drop: [ALL]
    mem_limit: 256m
    # Calls in flight get their 30 s deadline.
    stop_grace_period: 35s
    restart: unless-stopped

  agent:
    image: ${AGENT_IMAGE:?the image of your agent}
    environment:
      CSTP_URL: http://cache:8101
      CSTP_TOKEN: ${CSTP_TOKEN:?the token of the agent}
    depends_on:
      cache:
        condition: service_healthy
