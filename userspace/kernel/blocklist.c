#include "kernel/blocklist.h"

#include <bpf/bpf.h>
#include <errno.h>

static int list_of(const struct kernel_xdp *xdp, bool is_ipv4)
{
	return is_ipv4 ? xdp->blocked_ipv4_fd : xdp->blocked_ipv6_fd;
}

int kernel_block(const struct kernel_xdp *xdp, const struct kernel_network *network)
{
	return -bpf_map_update_elem(list_of(xdp, network->is_ipv4), &network->key, &(uint8_t){ 1 },
				    BPF_ANY);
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
