/* XDP in the status and the metrics. */
#include <stdlib.h>

#include "control/metrics/exposition.h"
#include "kernel/blocklist.h"
#include "kernel/next_hop.h"
#include "kernel/object.h"
#include "kernel/part/part.h"
#include "kernel/ports.h"

/* Status is polled every second, and each entry costs two system calls. */
#define MAX_BLOCKED_LISTED 1000
#define MAX_BLOCKED_IN_SUMMARY 20

static const struct reason {
	const char *name, *verdict;
} reasons[] = {
#define X(reason, verdict) { #reason, #verdict },
	XDP_REASONS(X)
#undef X
};

static void note_merging(const char *port, void *summary)
{
	json_array_append_new(
		summary, json_sprintf("%s merges packets, which then look too big to steer; run "
				      "'ethtool -K %s gro off'",
				      port, port));
}

static void describe_troubles(const struct kernel_xdp *program,
			      const struct kernel_interface *interface, json_t *summary)
{
	uint32_t master = next_hop_link((uint32_t)interface->index).master;
	char name[IF_NAMESIZE];

	if (*interface->fallback.text)
		json_array_append_new(summary,
				      json_sprintf("%s fell back to generic mode: %s",
						   interface->name, interface->fallback.text));
	if (!kernel_xdp_settings(program).self)
		return;
	if (interface->mode == KERNEL_XDP_GENERIC)
		kernel_visit_merging_ports(interface->index, note_merging, summary);
	if (master && if_indextoname(master, name))
		json_array_append_new(
			summary, json_sprintf("%s is a port of %s; to steer, list that instead",
					      interface->name, name));
}

static void describe_interfaces(const struct kernel_xdp *program, json_t *section, json_t *summary)
{
	json_t *list = json_array();

	for (size_t i = 0; i < program->interface_count; i++) {
		const struct kernel_interface *interface = &program->interfaces[i];
		const char *mode = interface->mode == KERNEL_XDP_NATIVE ? "native" : "generic";

		json_array_append_new(
			list, json_pack("{ss ss sb sb so}", "name", interface->name, "mode", mode,
					"dispatcher", interface->has_dispatcher, "defers",
					interface->defers, "fallback",
					*interface->fallback.text
						? control_json_string(interface->fallback.text)
						: json_null()));
		json_array_append_new(summary, json_sprintf("on %s, %s, %s", interface->name, mode,
							    interface->has_dispatcher
								    ? "under a dispatcher"
								    : "without a dispatcher"));
		describe_troubles(program, interface, summary);
	}
	json_object_set_new(section, "interfaces", list);
}

static void describe_blocked(const struct kernel_xdp *program, json_t *section, json_t *summary)
{
	struct kernel_network networks[MAX_BLOCKED_LISTED + 1];
	size_t found = kernel_list_blocked(program, networks, ARRAY_LENGTH(networks));
	size_t count = MIN(found, MAX_BLOCKED_LISTED);
	json_t *list = json_array(), *shared = json_array();

	for (size_t i = 0; i < count; i++) {
		bool is_shared = kernel_blockers(program, &networks[i]) & KERNEL_BLOCKED_BY_CLUSTER;
		char name[KERNEL_NETWORK_TEXT_BYTES];

		json_array_append_new(list, json_string(kernel_network_format(&networks[i], name)));
		if (is_shared)
			json_array_append_new(shared, json_string(name));
		if (i < MAX_BLOCKED_IN_SUMMARY)
			json_array_append_new(
				summary,
				json_sprintf("blocks %s%s", name,
					     is_shared ? ", as the whole cluster does" : ""));
	}
	if (count > MAX_BLOCKED_IN_SUMMARY)
		json_array_append_new(summary, json_sprintf("and %s%zu more networks",
							    found > count ? "over " : "",
							    count - MAX_BLOCKED_IN_SUMMARY));
	json_object_set_new(section, "blocked", list);
	json_object_set_new(section, "blocked_by_cluster", shared);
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

static const char *state_name(const struct xdp_member *member)
{
	static const char *const names[] = {
		[XDP_MEMBER_ACTIVE] = "active",	    [XDP_MEMBER_DRAINING] = "draining",
		[XDP_MEMBER_DEPARTED] = "departed", [XDP_MEMBER_DEGRADED] = "degraded",
		[XDP_MEMBER_SILENT] = "silent",
	};

	return member->state < ARRAY_LENGTH(names) ? names[member->state] : "unknown";
}

static json_t *describe_member(const struct xdp_member *member, const struct xdp_settings *settings)
{
	struct ip ip = kernel_ip_of(&member->address);
	char text[INET6_ADDRSTRLEN];

	return json_pack("{so ss ss sb si}", "name", control_json_string(member->name), "address",
			 ip_format(&ip, text).data, "state", state_name(member), "reachable",
			 is_reachable(member, settings), "buckets", (int)member->owned_buckets);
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
		if (member->state == XDP_MEMBER_SILENT)
			json_array_append_new(
				summary,
				json_sprintf("%s is silent, and gets no new flows", member->name));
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
