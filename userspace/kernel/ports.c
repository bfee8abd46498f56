#include "kernel/ports.h"

#include <errno.h>
#include <linux/ethtool.h>
#include <linux/sockios.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/log.h"
#include "kernel/next_hop.h"

#define MAX_DEPTH 8 /* the kernel's own bound on nested devices */

/* 0 or an errno. */
static int ask_ethtool(const char *name, struct ethtool_value *value)
{
	struct ifreq request = { .ifr_data = (void *)value };
	int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0), code;

	if (fd < 0)
		return errno;
	snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
	code = ioctl(fd, SIOCETHTOOL, &request) == 0 ? 0 : errno;
	close(fd);
	return code;
}

static bool is_below(uint32_t port, uint32_t index)
{
	for (int depth = 0; port && depth < MAX_DEPTH; depth++) {
		port = next_hop_link(port).master;
		if (port == index)
			return true;
	}
	return false;
}

void kernel_visit_merging_ports(int index, void (*visit)(const char *port, void *context),
				void *context)
{
	struct if_nameindex *all = if_nameindex();

	for (const struct if_nameindex *at = all; at && at->if_index; at++) {
		struct ethtool_value merges = { .cmd = ETHTOOL_GGRO };

		if (is_below(at->if_index, (uint32_t)index) && !ask_ethtool(at->if_name, &merges) &&
		    merges.data)
			visit(at->if_name, context);
	}
	if (all)
		if_freenameindex(all);
}

static void stop_merging(const char *port, void *master)
{
	int code = ask_ethtool(port, &(struct ethtool_value){ .cmd = ETHTOOL_SGRO });

	if (code)
		log_line("cannot turn GRO off on %s: %s", port, strerror(code));
	else
		log_line("turned GRO off on %s, as generic XDP on %s needs", port,
			 (const char *)master);
}

void kernel_stop_merging(const struct kernel_interface *interface)
{
	kernel_visit_merging_ports(interface->index, stop_merging, (void *)interface->name);
}
