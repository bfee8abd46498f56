/* XDP in the status and the metrics, and the routes that change its block list. */
#include <errno.h>
#include <stdlib.h>

#include "control/input.h"
#include "control/metrics/exposition.h"
#include "kernel/blocklist.h"
#include "kernel/object.h"
#include "kernel/part/part.h"

/* Status is polled every second, and each entry costs a system call. */
#define MAX_BLOCKED_LISTED 1000
#define MAX_BLOCKED_IN_SUMMARY 20

static const struct reason {
	const char *name, *verdict;
} reasons[] = {
#define X(reason, verdict) { #reason, #verdict },
	XDP_REASONS(X)
#undef X
};

static json_t *describe_network(const struct kernel_network *network)
{
	struct ip ip = { .version = network->is_ipv4 ? 4 : 6 };
	char text[INET6_ADDRSTRLEN];

	memcpy(ip.bytes, network->key.address, sizeof(ip.bytes));
	return json_sprintf("%s/%u", ip_format(&ip, text).data, network->key.prefix_length);
}

static void describe_interfaces(const struct kernel_xdp *program, json_t *section, json_t *summary)
{
	json_t *list = json_array();

	for (size_t i = 0; i < program->interface_count; i++) {
		const struct kernel_interface *interface = &program->interfaces[i];
		const char *mode = interface->mode == KERNEL_XDP_NATIVE ? "native" : "generic";

		json_array_append_new(list,
				      json_pack("{ss ss sb sb}", "name", interface->name, "mode",
						mode, "dispatcher", interface->has_dispatcher,
						"defers", interface->defers));
		json_array_append_new(summary, json_sprintf("on %s, %s, %s", interface->name, mode,
							    interface->has_dispatcher
								    ? "under a dispatcher"
								    : "without a dispatcher"));
	}
	json_object_set_new(section, "interfaces", list);
}

static void describe_blocked(const struct kernel_xdp *program, json_t *section, json_t *summary)
{
	struct kernel_network networks[MAX_BLOCKED_LISTED + 1];
	size_t found = kernel_list_blocked(program, networks, ARRAY_LENGTH(networks));
	size_t count = MIN(found, MAX_BLOCKED_LISTED);
	json_t *list = json_array();

	for (size_t i = 0; i < count; i++) {
		json_t *name = describe_network(&networks[i]);

		if (name && i < MAX_BLOCKED_IN_SUMMARY)
			json_array_append_new(summary,
					      json_sprintf("blocks %s", json_string_value(name)));
		json_array_append_new(list, name);
	}
	if (count > MAX_BLOCKED_IN_SUMMARY)
		json_array_append_new(summary, json_sprintf("and %s%zu more networks",
							    found > count ? "over " : "",
							    count - MAX_BLOCKED_IN_SUMMARY));
	json_object_set_new(section, "blocked", list);
	json_object_set_new(section, "more_blocked", json_boolean(found > count));
}

static bool is_reachable(const struct xdp_member *member, const struct xdp_settings *settings)
{
	return member->next_hop.ifindex || member->id == settings->self;
}

static int by_name(const void *first, const void *second)
{
	return strcmp(((const struct xdp_member *)first)->name,
		      ((const struct xdp_member *)second)->name);
}

static json_t *describe_member(const struct xdp_member *member, const struct xdp_settings *settings)
{
	struct ip ip = kernel_ip_of(&member->address);
	char text[INET6_ADDRSTRLEN];

	return json_pack("{so ss ss sb si}", "name", control_json_string(member->name), "address",
			 ip_format(&ip, text).data, "state",
			 member->state == XDP_MEMBER_ACTIVE	? "active"
			 : member->state == XDP_MEMBER_DRAINING ? "draining"
								: "departed",
			 "reachable", is_reachable(member, settings), "buckets",
			 (int)member->owned_buckets);
}

static json_t *describe_steering(const struct kernel_xdp *program, json_t *summary)
{
	struct xdp_member *members = calloc(XDP_MAX_MEMBERS, sizeof(*members));
	struct xdp_settings settings = kernel_xdp_settings(program);
	uint32_t own_buckets = 0;
	size_t count, owners = 0;
	json_t *list;

	if (!members)
		return NULL;
	list = json_array();
	count = kernel_xdp_read_members(program, members);
	qsort(members, count, sizeof(*members), by_name);
	for (const struct xdp_member *member = members; member < members + count; member++) {
		json_array_append_new(list, describe_member(member, &settings));
		owners += member->owned_buckets > 0;
		if (member->id == settings.self)
			own_buckets = member->owned_buckets;
		if (!is_reachable(member, &settings) && member->state != XDP_MEMBER_DEPARTED)
			json_array_append_new(
				summary, json_sprintf("no next hop to %s through these interfaces",
						      member->name));
	}
	free(members);
	json_array_append_new(summary, json_sprintf("steers flows to %zu nodes, %.1f%% to this one",
						    owners, 100.0 * own_buckets / XDP_BUCKETS));
	return json_pack("{so si}", "members", list, "inner_mtu", settings.inner_mtu);
}

json_t *kernel_describe(struct node *node)
{
	const struct kernel *xdp = node_facts(node)->kernel;
	json_t *section, *summary;

	if (!xdp)
		return NULL;
	section = json_object();
	summary = json_array();
	describe_interfaces(xdp->program, section, summary);
	json_object_set_new(section, "steering",
			    xdp->steering ? describe_steering(xdp->program, summary) : json_null());
	describe_blocked(xdp->program, section, summary);
	json_object_set_new(section, "summary", summary);
	return section;
}

void kernel_expose(struct node *node, struct exposition *out)
{
	const struct kernel *xdp = node_facts(node)->kernel;
	uint64_t counts[XDP_REASON_COUNT];

	exposition_family(out, "ringside_xdp_packets_total", "counter",
			  "Packets that the XDP program has seen, by verdict and reason.");
	if (!xdp || !kernel_read_counters(xdp->program->counts_fd, counts, XDP_REASON_COUNT))
		return;
	for (size_t i = 0; i < XDP_REASON_COUNT; i++) {
		exposition_add_label(out, "verdict", slice_from_string(reasons[i].verdict));
		exposition_add_label(out, "reason", slice_from_string(reasons[i].name));
		exposition_sample(out, "", (double)counts[i]);
		exposition_clear_labels(out);
	}
}

static bool take_network(struct control_call *call, struct kernel_network *network)
{
	struct error error;
	struct slice text;
	struct cidr cidr;

	if (!control_take_text(call, call->input, "network", &text))
		return false;
	control_call_note(call, SLICE(""), "network", text);
	if (!cidr_parse(&cidr, text, &error))
		return control_fail(call, CONTROL_BAD_REQUEST, "%s", error.text);
	*network = (struct kernel_network){ .is_ipv4 = cidr.first.version == 4 };
	memcpy(network->key.address, cidr.first.bytes, sizeof(cidr.first.bytes));
	for (size_t i = 0; i < (network->is_ipv4 ? 4 : 16); i++)
		network->key.prefix_length +=
			8 - __builtin_popcount(cidr.first.bytes[i] ^ cidr.last.bytes[i]);
	return control_facts(call)->kernel ||
	       control_fail(
		       call, CONTROL_CONFLICT,
		       "XDP is not attached; set the key 'kernel.interfaces' and start as root");
}

static void change_block_list(struct control_call *call,
			      int (*change)(const struct kernel_xdp *,
					    const struct kernel_network *))
{
	struct kernel_network network;
	int result;

	if (!take_network(call, &network))
		return;
	result = change(control_facts(call)->kernel->program, &network);
	if (!result)
		control_reply(call, 200, json_pack("{so}", "network", describe_network(&network)));
	else if (result == ENOENT)
		control_reply_fault(call, CONTROL_NOT_FOUND,
				    "the block list has no such entry; 'ringside status' shows it");
	else if (result == ENOSPC)
		control_reply_fault(call, CONTROL_CONFLICT,
				    "the block list is full, at %d networks", XDP_MAX_BLOCKED);
	else
		control_reply_fault(call, CONTROL_FAILED, "cannot change the block list: %s",
				    strerror(result));
}

static void run_block(struct control_call *call)
{
	change_block_list(call, kernel_block);
}

static void run_unblock(struct control_call *call)
{
	change_block_list(call, kernel_unblock);
}

const struct control_route kernel_routes[] = {
	{ "POST", "/v1/block", CONFIG_ROLE_ADMIN, CONTROL_CHANGES_NODE, "network", run_block },
	{ "POST", "/v1/unblock", CONFIG_ROLE_ADMIN, CONTROL_CHANGES_NODE, "network", run_unblock },
	{ 0 },
};
