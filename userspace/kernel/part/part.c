#include "kernel/part/part.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "cluster/traits.h"
#include "config/schema.h"
#include "edge/node_private.h"
#include "kernel/attach.h"
#include "kernel/next_hop.h"
#include "kernel/terms.h"
#include "node/parts.h"
#include "relay/peer.h"
#include "upgrade/hooks.h"

static_assert(CONFIG_MAX_INTERFACES <= KERNEL_XDP_MAX_INTERFACES, "all must fit");
static_assert(MEMBER_LISTED_SERVICES == XDP_LISTED_SERVICES, "lists are copied whole");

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

/* Those of TCP, with room for the tunnel's two ends. The caller frees them; NULL without memory. */
static struct xdp_service *list_services(const struct config *config, size_t *count)
{
	size_t room =
		config->service_addresses.count * (config->listen.count + config->listen_tls.count);
	struct xdp_service *services = calloc(room + 2, sizeof(*services));

	*count = 0;
	for (size_t i = 0; services && i < config->service_addresses.count; i++) {
		const struct ip *service = &config->service_addresses.items[i];

		*count += add_services(services + *count, service, &config->listen);
		*count += add_services(services + *count, service, &config->listen_tls);
	}
	return services;
}

static void log_unused_addresses(const struct config *config, const struct xdp_service *services,
				 size_t count)
{
	for (size_t i = 0; i < config->service_addresses.count; i++) {
		struct xdp_address address = address_of(&config->service_addresses.items[i]);
		char text[INET6_ADDRSTRLEN];
		bool is_used = false;

		for (size_t j = 0; j < count; j++)
			is_used |= memcmp(&services[j].address, &address, sizeof(address)) == 0;
		if (!is_used)
			log_line(
				"XDP ignores the service address %s, as nothing listens on a fixed "
				"port there",
				ip_format(&config->service_addresses.items[i], text).data);
	}
}

static struct kernel_xdp *load(const struct config *config, struct error *error)
{
	size_t count;
	struct xdp_service *services = list_services(config, &count);
	struct kernel_xdp *program;

	if (!services) {
		error_format(error, "out of memory");
		return NULL;
	}
	log_unused_addresses(config, services, count);
	for (size_t i = 0; steers(config) && i < config->cluster->addresses.count; i++)
		services[count++] =
			(struct xdp_service){ address_of(&config->cluster->addresses.items[i]),
					      config->kernel->tunnel_port, IPPROTO_UDP };
	program = kernel_xdp_open(
		&(struct kernel_xdp_options){
			.directory = config->kernel->pin_directory,
			.services = services,
			.service_count = count,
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
		if (inheritance_has_any(KERNEL_XDP_LOCK_PREFIX))
			return error_set(error, "the new process cannot use XDP: %s", reason.text);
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
	for (size_t i = 0; i < program->interface_count; i++)
		if (*program->interfaces[i].fallback.text)
			log_line("XDP on %s falls back to the slower generic mode: %s",
				 program->interfaces[i].name, program->interfaces[i].fallback.text);
	return true;
}

static bool open_unless_upgrading(struct node *node, struct error *error)
{
	return inheritance_is_pending() || open_xdp(node, error);
}

/* It replaces the running program, so it comes as late as root lasts. */
static bool open_if_upgrading(struct node *node, struct error *error)
{
	return !inheritance_is_pending() || open_xdp(node, error);
}

static void refresh_blocks(struct node *node)
{
	if (node->facts.kernel)
		block_keeper_refresh(node->facts.kernel->blocks);
}

static void let_go(struct node *node)
{
	if (node->facts.kernel)
		block_keeper_retire(node->facts.kernel->blocks);
}

/* A program that the failed process has attached stays, and works by these maps. */
static void take_back(struct node *node)
{
	struct error error;

	if (node->facts.kernel && !kernel_xdp_configure(node->facts.kernel->program, &error))
		log_line("XDP keeps settings of the failed upgrade: %s", error.text);
	refresh_blocks(node);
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

static enum xdp_member_state state_of(const struct member *member)
{
	if (member->state != MEMBER_ACTIVE)
		return XDP_MEMBER_DRAINING;
	return member->degraded || member->shedding ? XDP_MEMBER_DEGRADED : XDP_MEMBER_ACTIVE;
}

static enum xdp_member_state own_state(struct cluster *cluster)
{
	struct member own = cluster_own(cluster);

	own.degraded |= cluster_fitness(cluster) != CLUSTER_FIT;
	return state_of(&own);
}

static struct xdp_terms terms_of(const struct member_traits *traits)
{
	struct xdp_terms terms = { .tunnel_port = traits->tunnel_port,
				   .service_count = traits->service_count,
				   .services_digest = traits->services_digest };

	for (size_t i = 0; i < member_listed_services(traits); i++) {
		struct ip ip = ip_from_address(&traits->services[i]);

		terms.services[i] =
			(struct xdp_service){ address_of(&ip), address_port(&traits->services[i]),
					      IPPROTO_TCP };
	}
	return terms;
}

static struct member_traits traits_of(const struct xdp_terms *terms)
{
	struct member_traits traits = { .are_known = true,
					.tunnel_port = terms->tunnel_port,
					.service_count = terms->service_count,
					.services_digest = terms->services_digest };

	for (size_t i = 0; i < member_listed_services(&traits); i++)
		traits.services[i] =
			kernel_socket_address(&terms->services[i].address, terms->services[i].port);
	return traits;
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
		entry->state = state_of(member);
		xdp->terms[count] = terms_of(&member->traits);
		count += choose_addresses(entry, member, xdp->cluster);
	}
	kernel_steering_set_members(xdp->steering, xdp->members, xdp->terms, count);
}

/* A connection may be steered long after it began, so the limit holds before any member is known.
 */
static void fit_segments(struct kernel *xdp)
{
	unsigned widest = 0, inner_mtu = kernel_xdp_settings(xdp->program).inner_mtu;
	bool has_ipv4 = false;

	for (size_t i = 0; i < xdp->program->interface_count; i++) {
		unsigned mtu = next_hop_link((uint32_t)xdp->program->interfaces[i].index).mtu;

		widest = MAX(widest, mtu);
	}
	for (size_t i = 0; i < xdp->cluster->addresses.count; i++)
		has_ipv4 |= xdp->cluster->addresses.items[i].version == 4;
	if (widest > XDP_TUNNEL_BYTES(has_ipv4))
		segment_limit_set(&xdp->segment_limit, MIN(widest - XDP_TUNNEL_BYTES(has_ipv4),
							   inner_mtu ?: XDP_MAX_INNER_MTU));
}

/* Also without XDP, so that members that differ can be named. */
static bool state_terms(struct node *node, struct xdp_terms *terms, struct error *error)
{
	const struct config *config = node->config;
	size_t count;
	struct xdp_service *services = list_services(config, &count);

	if (!services)
		return error_set(error, "out of memory");
	*terms = terms_make(services, count,
			    node->facts.kernel && steers(config) ? config->kernel->tunnel_port : 0);
	free(services);

	struct member_traits traits = traits_of(terms);

	cluster_set_services(node->facts.cluster, &traits);
	return true;
}

static void note_silence(void *relay, const char *name, bool is_silent)
{
	log_line("the member \"%s\" is %s", name,
		 is_silent ? "silent, and gets no new flows" : "no longer silent");
	if (relay)
		relay_note_silence(relay, name, is_silent);
}

static bool start_steering(struct node *node, struct error *error)
{
	struct kernel *xdp = node->facts.kernel;
	struct kernel_steering_options options = {
		.memory_ms = node->config->kernel->second_chance_ms,
		.heartbeat_timeout_ms = node->config->kernel->heartbeat_timeout_ms,
		.note_silence = note_silence,
		.context = node->facts.relay,
	};

	if (node->facts.cluster && !state_terms(node, &options.terms, error))
		return false;
	if (!xdp || !steers(node->config))
		return true;
	options.state = own_state(node->facts.cluster);
	xdp->steering = kernel_steering_start(xdp->program, &options, error);
	if (!xdp->steering)
		return false;
	xdp->cluster = node->config->cluster;
	xdp->subscriber.changed = take_view;
	cluster_subscribe(node->facts.cluster, &xdp->subscriber);
	cluster_offer_tunnel(node->facts.cluster);
	if (!segment_limit_open(&xdp->segment_limit, &node->endpoints, error))
		return false;
	fit_segments(xdp);
	return true;
}

static bool start_blocking(struct node *node, struct error *error)
{
	struct kernel *xdp = node->facts.kernel;

	if (!xdp)
		return true;
	xdp->blocks = block_keeper_open(xdp->program, state_directory(&node->state), error);
	if (!xdp->blocks || !node->facts.cluster)
		return xdp->blocks;
	xdp->shared_blocks = shared_blocks_follow(node->facts.cluster, xdp->blocks, error);
	return xdp->shared_blocks;
}

static bool start(struct node *node, struct error *error)
{
	return start_blocking(node, error) && start_steering(node, error);
}

static void update(struct node *node)
{
	struct kernel *xdp = node->facts.kernel;

	if (xdp && node_state(node) == NODE_STOPPING)
		segment_limit_close(&xdp->segment_limit);
	if (!xdp || !xdp->steering)
		return;
	kernel_steering_set_state(xdp->steering, own_state(node->facts.cluster));
	if (cluster_is_joined(node->facts.cluster, NULL))
		kernel_steering_confirm(xdp->steering);
	fit_segments(xdp);
}

/* The program and its maps go on without this process. */
static void stop_feeding(struct node *node)
{
	struct kernel *xdp = node->facts.kernel;

	if (!xdp)
		return;
	if (xdp->shared_blocks)
		shared_blocks_stop(xdp->shared_blocks);
	if (xdp->steering)
		cluster_unsubscribe(node->facts.cluster, &xdp->subscriber);
	kernel_steering_stop(xdp->steering);
	xdp->steering = NULL;
	segment_limit_close(&xdp->segment_limit);
}

static void close_xdp(struct node *node)
{
	struct kernel *xdp = node->facts.kernel;

	if (!xdp)
		return;
	stop_feeding(node);
	shared_blocks_destroy(xdp->shared_blocks);
	block_keeper_close(xdp->blocks);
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
	.open = open_unless_upgrading,
	.acquire = open_if_upgrading,
	.start = start,
	.update = update,
	.close = close_xdp,
	.upgrade = &(const struct upgrade_hooks){ .take_back = take_back,
						  .let_go = let_go,
						  .retire = stop_feeding,
						  .take_over = refresh_blocks },
	.routes = kernel_routes,
	.section = "xdp",
	.describe = kernel_describe,
	.expose = kernel_expose,
};
