/*
 * The XDP program and its pinned maps. Opening and attaching need root, and the rest does not. Any
 * thread may use an open one, but only one at a time may change its settings.
 */
#pragma once

#include <net/if.h>

#include "base/error.h"
#include "net/address.h"
#include "xdp_maps.h"

#define KERNEL_XDP_MAX_INTERFACES 16

enum kernel_xdp_mode {
	KERNEL_XDP_AUTO, /* native, else generic */
	KERNEL_XDP_NATIVE,
	KERNEL_XDP_GENERIC,
};

/* With the pin directory after it, the name under which an upgrade passes the lock on. */
#define KERNEL_XDP_LOCK_PREFIX "xdp lock "

struct kernel_interface {
	char name[IF_NAMESIZE];
	int index;
	enum kernel_xdp_mode mode; /* as wanted, and then as attached */
	bool has_dispatcher; /* so that other programs can run there too */
	bool defers; /* it leaves encapsulation to a second program, which is slower */
	struct error fallback; /* why `auto` came to generic mode, or empty */
};

struct kernel_xdp_options {
	const char *directory; /* must outlive it */
	const struct xdp_service *services; /* of TCP, and the tunnel's ends */
	size_t service_count;
	unsigned syn_rate, syn_burst; /* a rate of 0 is no limit */
	uint32_t self; /* this node's member id; 0 without steering */
	uint16_t tunnel_port;
};

struct kernel_xdp {
	const char *directory;
	int lock_fd;
	uint64_t token;
	struct xdp_bpf *object;

	int program_fd; /* of the type XDP, for an interface without a dispatcher */
	int blocked_ipv4_fd, blocked_ipv6_fd, members_fd, flows_fd, settings_fd, counts_fd;
	int terms_fd, heartbeats_fd, uneven_fd;

	struct xdp_service *services; /* as in the options */
	size_t service_count;
	struct kernel_xdp_options options; /* with those */

	struct kernel_interface interfaces[KERNEL_XDP_MAX_INTERFACES];
	size_t interface_count;
};

/* Loads the program, taking over the maps that a former one left. It attaches nothing. */
struct kernel_xdp *kernel_xdp_open(const struct kernel_xdp_options *options, struct error *error);

/* Puts the options into the maps again, after another process has put its own there. */
bool kernel_xdp_configure(const struct kernel_xdp *xdp, struct error *error);

/* What is attached and pinned stays. NULL is ignored. */
void kernel_xdp_close(struct kernel_xdp *xdp);

/* Not yet loaded, for xdp_bpf__destroy(): the whole program, or the two that share its work. */
struct xdp_bpf *kernel_xdp_open_object(const struct kernel_xdp *xdp, bool defers,
				       struct error *error);

struct address kernel_socket_address(const struct xdp_address *ip, uint16_t port);

struct xdp_settings kernel_xdp_settings(const struct kernel_xdp *xdp);
void kernel_xdp_set_settings(const struct kernel_xdp *xdp, const struct xdp_settings *settings);

/* What the settings' `service_bits` must be, for this node's services and the uneven ones. */
uint64_t kernel_xdp_service_bits(const struct kernel_xdp *xdp);

/* Returns how many there are. */
size_t kernel_xdp_read_members(const struct kernel_xdp *xdp,
			       struct xdp_member members[XDP_MAX_MEMBERS]);

/* A descriptor that keeps other processes from the pin directory until it is closed, or -1. */
int kernel_xdp_lock(const char *directory, struct error *error);
