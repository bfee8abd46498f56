/* The key for name servers, the metrics of each origin, and what origins must know of the node. */
#include <stdlib.h>

#include "config/values.h"
#include "control/access.h"
#include "control/metrics/families.h"
#include "origin/part/probes.h"
#include "origin/self.h"
#include "origin/stats.h"

static bool read_name_servers(struct reader *reader, const struct document_node *node, void *value)
{
	bool is_list = node->kind == DOCUMENT_LIST;
	struct buffer joined = { 0 };
	bool ok = true;

	for (size_t i = 0; ok && i < (is_list ? node->count : 1); i++) {
		struct document_node server = is_list ? *node->items[i] : *node;
		char text[ADDRESS_TEXT_BYTES];
		struct address address;
		struct ip ip;

		if (ip_parse(&ip, server.text))
			server.text =
				arena_printf(reader->arena, ip.version == 4 ? "%s:53" : "[%s]:53",
					     ip_format(&ip, text).data);
		ok = schema_read(reader, &address_value, &server, &address);
		if (ok)
			buffer_printf(&joined, "%s%s", i ? "," : "",
				      address_format(&address, text).data);
	}
	if (joined.failed)
		ok = reader_fail(reader, node, "out of memory");
	if (buffer_length(&joined))
		*(const char **)value = arena_copy(reader->arena, buffer_slice(&joined)).data;
	buffer_release(&joined);
	return ok;
}

static const struct value_type name_servers_value =
	VALUE(char *, read_name_servers, .takes_any_node = true);

static const struct key keys[] = {
	KEY(config, "name_servers", name_servers, name_servers_value,
	    "the DNS servers that resolve origins"),
	{ 0 },
};

static void write_origin_latency(struct exposition *out, const void *figure)
{
	const struct origin_stats *stats = figure;

	exposition_histogram(out, &(struct exposition_histogram){
					  stats->latency_buckets, ORIGIN_LATENCY_BUCKETS - 1,
					  origin_latency_bound_us, stats->latency_sum_us });
}

struct figures {
	struct origin_stats origin;
};

#define FAMILY(...) METRIC_FAMILY(struct figures, __VA_ARGS__)
#define ORIGIN(member, name, ...) FAMILY(origin.member, "ringside_origin_" name, __VA_ARGS__)
#define ORIGIN_COUNTER(member, name, help) ORIGIN(member, name, counter, metric_write_count, help)

/* clang-format off */
static const struct metric_family families[] = {
	ORIGIN(up, "up", gauge, metric_write_flag,
	       "0 while the origin's breaker is open or its health probes fail.")
	ORIGIN(connections, "connections", gauge, metric_write_unsigned,
	       "Connections in use, idle or being established.")
	ORIGIN(queued, "queued_fetches", gauge, metric_write_unsigned, "Fetches waiting for a connection.")
	ORIGIN_COUNTERS(ORIGIN_COUNTER)
	FAMILY(origin, "ringside_origin_latency_seconds", histogram, write_origin_latency,
	       "From the start of an attempt to its response's head.")
	{ 0 },
};
/* clang-format on */

struct writing {
	struct slice zone;
	const struct metric_family *family;
	struct exposition *out;
};

static void write_origin(const struct origin_stats *stats, void *context)
{
	const struct writing *writing = context;

	exposition_add_label(writing->out, "zone", writing->zone);
	exposition_add_label(writing->out, "origin", slice_from_string(stats->url));
	metric_family_write(writing->family, &(struct figures){ *stats }, writing->out);
}

static bool write_subject(const struct control_call *call, size_t index,
			  const struct metric_family *family, struct exposition *out)
{
	const struct zone_runtime *runtime = control_visible_zone(call, index);

	if (runtime)
		zone_runtime_visit_origins(runtime, write_origin,
					   &(struct writing){ runtime->cache.name, family, out });
	return index + 1 < call->zone_set->count;
}

static const struct metric_table metrics = { families, true, write_subject };

static struct address *own_listeners;

static bool note_listeners(struct node *node, struct error *error)
{
	const struct node_facts *facts = node_facts(node);
	const struct address_list *admin = &facts->config->admin.listen;
	size_t count = 0;

	own_listeners = calloc(facts->listener_count + admin->count, sizeof(*own_listeners));
	if (!own_listeners)
		return error_set(error, "out of memory");
	for (; count < facts->listener_count; count++) {
		const char *address = strrchr(facts->listeners[count], '/') + 1;

		if (!address_parse(&own_listeners[count], slice_from_string(address), error))
			return false;
	}
	for (size_t i = 0; i < admin->count; i++)
		own_listeners[count++] = admin->items[i];
	origin_self_set(own_listeners, count);
	return true;
}

static void forget_listeners(struct node *node)
{
	(void)node;
	origin_self_set(NULL, 0);
	free(own_listeners);
	own_listeners = NULL;
}

const struct node_part origin_part = {
	.keys = keys,
	.start = note_listeners,
	.update = probes_follow_zones,
	.leave = probes_stop,
	.close = forget_listeners,
	.metrics = &metrics,
};
