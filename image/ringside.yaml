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
# user: ringside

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
