# One node of a cluster. cluster.md says how to make the certificates and set up etcd.
# Only `node`, the two addresses and the certificate differ between nodes.

listen: ["0.0.0.0:80", "[::]:80"]

user: ringside

stores:
  - {path: /var/cache/ringside/store, size: 10GiB}

cluster:
  node: edge1
  # weight: 100
  listen: 192.0.2.1:7443
  # Requests that arrived in plaintext are relayed in plaintext, which the kernel path needs.
  # Remove this unless you trust the network between the nodes.
  listen_plaintext: 192.0.2.1:7080
  ca: pki/ca.crt
  certificate: {chain: pki/edge1.crt, key: pki/edge1.key}
  etcd: ["https://192.0.2.1:2379", "https://192.0.2.2:2379", "https://192.0.2.3:2379"]

# Zones come from `ringside zone apply FILE`. Any that are written here serve on this node only.
