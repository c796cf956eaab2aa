bench:
  listen: 127.0.0.1:LISTEN_PORT
  redis: true
  servers:
    - 127.0.0.1:UPSTREAM_PORT:1
