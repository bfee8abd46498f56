/* What this node has had to do with each of the other members. */
#include "base/clock.h"
#include "control/json.h"
#include "control/metrics/exposition.h"
#include "origin/stats.h"
#include "relay/part/part.h"
#include "relay/private.h"

struct family {
	const char *name, *help;
	size_t offset; /* of a counter in struct origin_stats */
};

#define FAMILY(member, name, help)                                                          \
	{                                                                                   \
		"ringside_peer_" name "_total", help, offsetof(struct origin_stats, member) \
	}

static const struct family counters[] = {
	FAMILY(requests, "requests", "Attempts to get a response from a peer."),
	FAMILY(failures, "failures", "Attempts that got no response from a peer, or a cut body."),
	FAMILY(received_bytes, "received_bytes", "Bytes of response bodies from a peer."),
	FAMILY(connections_opened, "connections_opened", "Connections established to a peer."),
	FAMILY(connections_reused, "connections_reused",
	       "Attempts on a kept connection to a peer."),
	FAMILY(connections_failed, "connections_failed", "Failures to connect to a peer."),
};

static void label(struct exposition *out, const struct relay_peer *peer)
{
	const char *name = peer->member.name;

	/* slice_from_string() tests for NULL, which GCC takes to mean that the peer may be. */
	exposition_clear_labels(out);
	exposition_add_label(out, "peer", slice_make(name, strlen(name)));
}

/* Without a counter, the latency. */
static void write_transport(struct exposition *out, const struct relay_peer *peer,
			    const struct origin_group *group, const char *transport,
			    const struct family *counter)
{
	struct origin_stats stats;
	uint64_t value;

	if (!group)
		return;
	origin_group_stats(group, 0, &stats);
	label(out, peer);
	exposition_add_label(out, "transport", slice_from_string(transport));
	if (counter) {
		memcpy(&value, (const char *)&stats + counter->offset, sizeof(value));
		exposition_sample(out, "", (double)value);
		return;
	}
	exposition_histogram(out, &(struct exposition_histogram){
					  stats.latency_buckets, ORIGIN_LATENCY_BUCKETS - 1,
					  origin_latency_bound_us, stats.latency_sum_us });
}

static void write_transports(struct exposition *out, const struct relay_peers *peers,
			     const struct family *counter)
{
	for (size_t i = 0; i < peers->count; i++) {
		const struct relay_peer *peer = peers->items[i];

		write_transport(out, peer, peer->secure, "tls", counter);
		write_transport(out, peer, peer->plaintext, "plaintext", counter);
		write_transport(out, peer, peer->probes, "probe", counter);
	}
}

static void write_sent(struct exposition *out, const struct relay_peer *peer, const char *transport,
		       uint64_t bytes)
{
	label(out, peer);
	exposition_add_label(out, "transport", slice_from_string(transport));
	exposition_sample(out, "", (double)bytes);
}

void relay_expose(struct node *node, struct exposition *out)
{
	struct relay_peers peers;

	relay_peer_list(node_facts(node)->relay, &peers);
	exposition_family(out, "ringside_peer_up", "gauge", "0 while a peer is marked off.");
	for (size_t i = 0; i < peers.count; i++) {
		label(out, peers.items[i]);
		exposition_sample(out, "", !peers.items[i]->is_off);
	}
	exposition_family(out, "ringside_peer_marked_off_total", "counter",
			  "Times that a peer was marked off.");
	for (size_t i = 0; i < peers.count; i++) {
		label(out, peers.items[i]);
		exposition_sample(out, "", (double)peers.items[i]->times_off);
	}
	for (size_t i = 0; i < ARRAY_LENGTH(counters); i++) {
		exposition_family(out, counters[i].name, "counter", counters[i].help);
		write_transports(out, &peers, &counters[i]);
	}
	exposition_family(out, "ringside_peer_sent_bytes_total", "counter",
			  "Bytes of response bodies to a peer.");
	for (size_t i = 0; i < peers.count; i++) {
		const struct relay_peer *peer = peers.items[i];

		write_sent(out, peer, "tls", peer->sent_secure_bytes);
		write_sent(out, peer, "plaintext", peer->sent_plaintext_bytes);
	}
	exposition_family(out, "ringside_peer_latency_seconds", "histogram",
			  "From the start of an attempt to the head of the peer's response.");
	write_transports(out, &peers, NULL);
}

/* NULL if there is none. It adds a line to `summary`. */
static json_t *describe_skew(struct relay *relay, json_t *summary)
{
	struct cluster_view *view = cluster_hold_view(relay->cluster);
	struct skew_sample worst;
	unsigned percent =
		skew_find(&relay->skew, view->member_count, clock_monotonic_ms(), &worst);
	uint8_t owner = percent ? view->slots[worst.slot].first : CLUSTER_NOBODY;
	json_t *skew = NULL;

	if (owner != CLUSTER_NOBODY) {
		const char *name = view->members[owner].name;
		char line[512];

		(void)snprintf(
			line, sizeof(line),
			"%u%% of requests are for %s, which %s owns alone; \"shard_by: url\" "
			"in the zone %s would spread them",
			percent, worst.directory, name, worst.zone);
		json_array_append_new(summary, control_json_string(line));
		skew = json_pack("{so so ss si}", "zone", control_json_string(worst.zone),
				 "directory", control_json_string(worst.directory), "owner", name,
				 "percent", (int)percent);
	}
	cluster_view_drop(view);
	return skew;
}

json_t *relay_describe(struct node *node)
{
	struct relay_peers peers;

	relay_peer_list(node_facts(node)->relay, &peers);
	if (!peers.count)
		return NULL;

	json_t *off = json_array(), *summary = json_array();

	for (size_t i = 0; i < peers.count; i++) {
		const char *name = peers.items[i]->member.name;

		if (!peers.items[i]->is_off)
			continue;
		json_array_append_new(off, json_string(name));
		json_array_append_new(summary, json_sprintf("%s is marked off", name));
	}
	return json_pack("{s:o, s:o*, s:o}", "marked_off", off, "skew",
			 describe_skew(node_facts(node)->relay, summary), "summary", summary);
}
