#include "kernel/blocklist.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <stdio.h>

#include "net/cidr.h"

bool kernel_network_parse(struct kernel_network *network, struct slice text, struct error *error)
{
	struct cidr cidr;

	if (!cidr_parse(&cidr, text, error))
		return false;
	*network = (struct kernel_network){ .is_ipv4 = cidr.first.version == 4 };
	memcpy(network->key.address, cidr.first.bytes, sizeof(cidr.first.bytes));
	for (size_t i = 0; i < (network->is_ipv4 ? 4 : 16); i++)
		network->key.prefix_length +=
			8 - __builtin_popcount(cidr.first.bytes[i] ^ cidr.last.bytes[i]);
	return true;
}

const char *kernel_network_format(const struct kernel_network *network,
				  char text[KERNEL_NETWORK_TEXT_BYTES])
{
	struct ip ip = { .version = network->is_ipv4 ? 4 : 6 };
	size_t length;

	memcpy(ip.bytes, network->key.address, sizeof(ip.bytes));
	length = ip_format(&ip, text).length;
	snprintf(text + length, KERNEL_NETWORK_TEXT_BYTES - length, "/%u",
		 network->key.prefix_length);
	return text;
}

static int list_of(const struct kernel_xdp *xdp, bool is_ipv4)
{
	return is_ipv4 ? xdp->blocked_ipv4_fd : xdp->blocked_ipv6_fd;
}

unsigned kernel_blockers(const struct kernel_xdp *xdp, const struct kernel_network *network)
{
	uint8_t value = 0;

	bpf_map_lookup_elem(list_of(xdp, network->is_ipv4), &network->key, &value);
	return value && value <= (KERNEL_BLOCKED_BY_NODE | KERNEL_BLOCKED_BY_CLUSTER)
		       ? value
		       : KERNEL_BLOCKED_BY_NODE;
}

int kernel_block(const struct kernel_xdp *xdp, const struct kernel_network *network,
		 unsigned blockers)
{
	return -bpf_map_update_elem(list_of(xdp, network->is_ipv4), &network->key,
				    &(uint8_t){ (uint8_t)blockers }, BPF_ANY);
}

int kernel_unblock(const struct kernel_xdp *xdp, const struct kernel_network *network)
{
	return -bpf_map_delete_elem(list_of(xdp, network->is_ipv4), &network->key);
}

size_t kernel_list_blocked(const struct kernel_xdp *xdp, struct kernel_network *networks,
			   size_t room)
{
	size_t count = 0;

	for (int is_ipv4 = 1; is_ipv4 >= 0; is_ipv4--)
		for (const void *last = NULL; count < room; last = &networks[count++].key) {
			networks[count] = (struct kernel_network){ .is_ipv4 = is_ipv4 };
			if (bpf_map_get_next_key(list_of(xdp, is_ipv4), last, &networks[count].key))
				break;
		}
	return count;
}
