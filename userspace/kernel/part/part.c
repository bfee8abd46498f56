#include "kernel/part/part.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "config/schema.h"
#include "edge/node_private.h"
#include "kernel/attach.h"
#include "kernel/roster.h"
#include "node/parts.h"

static_assert(CONFIG_MAX_INTERFACES <= KERNEL_XDP_MAX_INTERFACES, "all must fit");

static struct xdp_address address_of(const struct ip *ip)
{
	struct xdp_address address = { .bytes = { [10] = 0xff, [11] = 0xff } };
	size_t length = ip->version == 4 ? 4 : 16;

	memcpy(address.bytes + 16 - length, ip->bytes, length);
	return address;
}

struct ip kernel_ip_of(const struct xdp_address *address)
{
	struct address mapped = { .v6.sin6_family = AF_INET6 };

	memcpy(&mapped.v6.sin6_addr, address, sizeof(*address));
	return ip_from_address(&mapped);
}

static bool steers(const struct config *config)
{
	return config->cluster && config->kernel->steering;
}

/* Adds the ports that these listeners have on a service address. */
static size_t add_services(struct xdp_service *services, const struct ip *service,
			   const struct address_list *listeners)
{
	const struct ip wildcard = { .version = service->version };
	size_t count = 0;

	for (size_t i = 0; i < listeners->count; i++) {
		struct ip bound = ip_from_address(&listeners->items[i]);
		uint16_t port = address_port(&listeners->items[i]);

		if (port && (memcmp(&bound, service, sizeof(bound)) == 0 ||
			     memcmp(&bound, &wildcard, sizeof(bound)) == 0))
			services[count++] =
				(struct xdp_service){ address_of(service), port, IPPROTO_TCP };
	}
	return count;
}

static size_t list_services(struct xdp_service *services, const struct config *config)
{
	size_t count = 0;

	for (size_t i = 0; i < config->service_addresses.count; i++) {
		const struct ip *service = &config->service_addresses.items[i];
		char text[INET6_ADDRSTRLEN];
		size_t before = count;

		count += add_services(services + count, service, &config->listen);
		count += add_services(services + count, service, &config->listen_tls);
		if (count == before)
			log_line(
				"XDP ignores the service address %s, as nothing listens on a fixed "
				"port there",
				ip_format(service, text).data);
	}
	for (size_t i = 0; steers(config) && i < config->cluster->addresses.count; i++)
		services[count++] =
			(struct xdp_service){ address_of(&config->cluster->addresses.items[i]),
					      config->kernel->tunnel_port, IPPROTO_UDP };
	return count;
}

static struct kernel_xdp *load(const struct config *config, struct error *error)
{
	size_t room = config->service_addresses.count *
			      (config->listen.count + config->listen_tls.count) +
		      (steers(config) ? config->cluster->addresses.count : 0);
	struct xdp_service *services = calloc(room, sizeof(*services));
	struct kernel_xdp *program;

	if (!services) {
		error_format(error, "out of memory");
		return NULL;
	}
	program = kernel_xdp_open(
		&(struct kernel_xdp_options){
			.directory = config->kernel->pin_directory,
			.services = services,
			.service_count = list_services(services, config),
			.syn_rate = config->kernel->syn_rate,
			.syn_burst = config->kernel->syn_burst,
			.self = steers(config) ? roster_member_id(config->cluster->node) : 0,
			.tunnel_port = config->kernel->tunnel_port,
		},
		error);
	free(services);
	return program;
}

static bool find_interfaces(struct kernel_interface *interfaces, const struct config_kernel *kernel,
			    struct error *error)
{
	static const enum kernel_xdp_mode modes[] = {
		[CONFIG_XDP_AUTO] = KERNEL_XDP_AUTO,
		[CONFIG_XDP_NATIVE] = KERNEL_XDP_NATIVE,
		[CONFIG_XDP_GENERIC] = KERNEL_XDP_GENERIC,
	};

	for (size_t i = 0; i < kernel->interfaces.count; i++) {
		const char *name = kernel->interfaces.items[i];

		interfaces[i] = (struct kernel_interface){ .index = (int)if_nametoindex(name),
							   .mode = modes[kernel->xdp_mode] };
		if (!interfaces[i].index)
			return error_set(error,
					 "there is no interface '%s'; change the key "
					 "'kernel.interfaces' to one that 'ip link' lists",
					 name);
		snprintf(interfaces[i].name, sizeof(interfaces[i].name), "%s", name);
	}
	return true;
}

static bool open_xdp(struct node *node, struct error *error)
{
	const struct config_kernel *kernel = node->config->kernel;
	struct kernel_interface interfaces[CONFIG_MAX_INTERFACES];
	struct kernel_xdp *program;
	struct error reason;

	if (!kernel->interfaces.count)
		return true;
	if (!find_interfaces(interfaces, kernel, error))
		return false;
	program = load(node->config, &reason);
	if (!program ||
	    !kernel_xdp_attach(program, interfaces, kernel->interfaces.count, &reason)) {
		kernel_xdp_close(program);
		node_note_lack(node, "no XDP, so no block list, SYN limit or steering: %s",
			       reason.text);
		return true;
	}
	node->facts.kernel = calloc(1, sizeof(*node->facts.kernel));
	if (!node->facts.kernel) {
		kernel_xdp_close(program);
		return error_set(error, "out of memory");
	}
	node->facts.kernel->program = program;
	return true;
}

/* Both ends choose alike: IPv4 if both have it, since its header is shorter. */
static bool choose_addresses(struct xdp_member *chosen, const struct member *member,
			     const struct config_cluster *cluster)
{
	const struct ip *theirs[] = { &member->ipv4, &member->ipv6 };

	for (size_t i = 0; i < ARRAY_LENGTH(theirs); i++)
		for (size_t j = 0; j < cluster->addresses.count; j++)
			if (cluster->addresses.items[j].version == theirs[i]->version) {
				chosen->address = address_of(theirs[i]);
				chosen->source = address_of(&cluster->addresses.items[j]);
				return true;
			}
	return false;
}

static void take_view(struct cluster_subscriber *subscriber, struct cluster_view *view)
{
	struct kernel *xdp = CONTAINER_OF(subscriber, struct kernel, subscriber);
	size_t count = 0;

	/* Before etcd has answered, the table that a former daemon left is the best there is. */
	if (!view->member_count)
		return;
	for (size_t i = 0; i < view->member_count; i++) {
		const struct member *member = &view->members[i];
		struct xdp_member *entry = &xdp->members[count];

		static_assert(sizeof(entry->name) == sizeof(member->name),
			      "names are copied whole");
		memcpy(entry->name, member->name, sizeof(entry->name));
		entry->weight = member->weight;
		entry->state =
			member->state == MEMBER_ACTIVE ? XDP_MEMBER_ACTIVE : XDP_MEMBER_DRAINING;
		count += choose_addresses(entry, member, xdp->cluster);
	}
	kernel_steering_set_members(xdp->steering, xdp->members, count);
}

static bool start_steering(struct node *node, struct error *error)
{
	struct kernel *xdp = node->facts.kernel;

	if (!xdp || !steers(node->config))
		return true;
	xdp->steering =
		kernel_steering_start(xdp->program, node->config->kernel->second_chance_ms, error);
	if (!xdp->steering)
		return false;
	xdp->cluster = node->config->cluster;
	xdp->subscriber.changed = take_view;
	cluster_subscribe(node->facts.cluster, &xdp->subscriber);
	cluster_offer_tunnel(node->facts.cluster);
	return true;
}

static void confirm_membership(struct node *node)
{
	struct kernel *xdp = node->facts.kernel;

	if (xdp && xdp->steering && cluster_is_joined(node->facts.cluster, NULL))
		kernel_steering_confirm(xdp->steering);
}

static void close_xdp(struct node *node)
{
	struct kernel *xdp = node->facts.kernel;

	if (!xdp)
		return;
	if (xdp->steering)
		cluster_unsubscribe(node->facts.cluster, &xdp->subscriber);
	kernel_steering_stop(xdp->steering);
	kernel_xdp_close(xdp->program);
	free(xdp);
}

static bool same_settings(const void *a, const void *b, size_t size)
{
	const struct config_kernel *const *first = a, *const *second = b;

	(void)size;
	return kernel_settings_are_same(*first, *second);
}

static const struct key keys[] = {
	KEY(config, "kernel", kernel, kernel_section, "the BPF programs", .flags = KEY_POINTER,
	    .fallback = "{}", .is_same = same_settings),
	{ 0 },
};

static bool check(struct reader *reader, struct config *config, const struct document_node *root)
{
	return !config->kernel->interfaces.count || config->service_addresses.count ||
	       reader_fail(reader, schema_place(root, "kernel", false),
			   "XDP needs \"service_addresses\", the addresses that it guards");
}

const struct node_part kernel_part = {
	.keys = keys,
	.check = check,
	.open = open_xdp,
	.start = start_steering,
	.update = confirm_membership,
	.close = close_xdp,
	.routes = kernel_routes,
	.section = "xdp",
	.describe = kernel_describe,
	.expose = kernel_expose,
};
