# A starting point. Copy it to /etc/ringside/ringside.yaml, edit it, then:
#
#   ringside check /etc/ringside/ringside.yaml
#   ringside serve --config /etc/ringside/ringside.yaml
#
# configuration.md describes every key.

listen: ["0.0.0.0:80", "[::]:80"]

# listen_tls: ["0.0.0.0:443", "[::]:443"]
# certificates: {chain: /etc/ringside/chain.pem, key: /etc/ringside/key.pem}

# The user to become once the ports and stores are open.
user: ringside

# One entry for each disk: a file, which is made at this size, or a whole device.
stores:
  - {path: /var/cache/ringside/store, size: 10GiB}
  # - {path: /dev/disk/by-id/DISK}

# access_log: /var/log/ringside/access.log

zones:
  site:
    hosts: [www.example.com, "*.cdn.example.com"]
    origin: https://origin.example.com
    # Lets a CMS on this machine send PURGE requests.
    # purge_from: [127.0.0.1]
    # Lifetimes that replace the origin's.
    # ttl:
    #   - {paths: "*.m3u8", ttl: 2s}
    # Only these query parameters tell objects apart.
    # cache_key: {parameters: [v, width]}
    # Lets assets be stored even though the origin puts cookies on them.
    # cookies: {strip_request: true, strip_response: true, paths: /assets/*}
    # Lets players and fonts on other sites read responses.
    # cors: {origins: "*", headers: Range}
    # Sends plain requests to the TLS listener.
    # https_redirect: true
    # Needs links from `ringside sign` on some paths. access.md has the other kinds of rule.
    # access:
    #   - paths: /paid/*
    #     signed_link: {secrets: {file: link.secret}}
    # limits: {request_rate: 200/s, bandwidth: 50Mbit/s}
