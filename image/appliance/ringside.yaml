# Ringside's set-up. Remove the "# " before the lines that you need, keep the indentation, save as
# plain text, and boot. The console says if anything is wrong.
#
# Certificates and other files that this one names go beside it.

# machine:
#   hostname: edge1
#   ssh_keys:
#     - ssh-ed25519 AAAA... you@laptop
#   update_keys:
#     - ssh-ed25519 AAAA... updates
#   # Without data disks, the cache is kept on this drive.
#   take_blank_disks: true
#   # Without this, every port asks DHCP.
#   network:
#     - {interface: eno1, addresses: [192.0.2.10/24], gateways: [192.0.2.1]}
#   name_servers: [192.0.2.53]

# zones:
#   site:
#     hosts: [www.example.com]
#     origin: https://origin.example.com
#     certificates: {chain: site.pem, key: site.key}
