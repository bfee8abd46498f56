#include "kernel/steering.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/thread.h"
#include "kernel/heartbeat.h"
#include "kernel/next_hop.h"
#include "kernel/terms.h"

#define NEXT_HOP_INTERVAL_MS 1000 /* but each round after a change, while neighbours are found */

/* The members that etcd lists. */
struct listing {
	size_t count;
	struct xdp_member members[XDP_MAX_MEMBERS];
	struct xdp_terms terms[XDP_MAX_MEMBERS];
	struct heartbeat_watch watches[XDP_MAX_MEMBERS];
};

struct kernel_steering {
	const struct kernel_xdp *xdp;
	struct kernel_steering_options options;
	pthread_t thread;
	_Atomic int64_t confirmed_ms;
	_Atomic enum xdp_member_state own_state;

	pthread_mutex_t lock; /* over the next four */
	pthread_cond_t woken;
	bool has_news, stopping;
	struct listing given;

	struct listing listed;
	struct heartbeat_sender sender;
	int64_t changed_ms, next_hops_due_ms;
	struct roster roster;
	struct roster written; /* as the map has it */
	bool table_is_due, terms_are_due;
	uint32_t indexes[XDP_BUCKETS];
	struct xdp_bucket buckets[XDP_BUCKETS];
};

static bool runs_program(const struct kernel_xdp *xdp, uint32_t ifindex)
{
	for (size_t i = 0; i < xdp->interface_count; i++)
		if ((uint32_t)xdp->interfaces[i].index == ifindex)
			return true;
	return false;
}

/* Returns the longest packet that reaches all of them encapsulated. */
static uint16_t find_next_hops(struct kernel_steering *steering)
{
	uint32_t inner_mtu = XDP_MAX_INNER_MTU;

	for (size_t i = 0; i < steering->roster.count; i++) {
		struct xdp_member *member = &steering->roster.members[i];
		struct xdp_next_hop *hop = &member->next_hop;
		uint32_t overhead = XDP_TUNNEL_BYTES(xdp_is_ipv4(&member->address));
		struct xdp_terms terms;

		if (member->id == steering->roster.self)
			continue;
		if (!terms_read(steering->xdp, member->id, &terms))
			terms = steering->options.terms;
		next_hop_refresh(hop, &member->address, terms.tunnel_port);
		/* Many drivers transmit for XDP only while they have a program themselves. */
		if (!runs_program(steering->xdp, hop->ifindex) || hop->mtu <= overhead)
			*hop = (struct xdp_next_hop){ 0 };
		else
			inner_mtu = MIN(inner_mtu, hop->mtu - overhead);
	}
	return inner_mtu;
}

static void write_members(struct kernel_steering *steering)
{
	struct roster *roster = &steering->roster, *written = &steering->written;
	int fd = steering->xdp->members_fd;
	bool complete = true;

	for (size_t i = 0; i < written->count; i++)
		if (!roster_find(roster, written->members[i].id)) {
			bpf_map_delete_elem(fd, &written->members[i].id);
			bpf_map_delete_elem(steering->xdp->terms_fd, &written->members[i].id);
			bpf_map_delete_elem(steering->xdp->heartbeats_fd, &written->members[i].id);
		}
	for (size_t i = 0; i < roster->count; i++) {
		const struct xdp_member *member = &roster->members[i];
		const struct xdp_member *before = roster_find(written, member->id);

		if (!before || memcmp(before, member, sizeof(*member)) != 0)
			complete &= bpf_map_update_elem(fd, &member->id, member, BPF_ANY) == 0;
	}
	if (!complete) {
		log_throttled("cannot update XDP's members: %s", strerror(errno));
		return;
	}
	written->count = roster->count;
	memcpy(written->members, roster->members, roster->count * sizeof(*roster->members));
}

/* Buckets change one by one. Each packet goes by one bucket, and the old and the new both work. */
static void write_table(struct kernel_steering *steering)
{
	uint32_t count = XDP_BUCKETS;

	roster_make_table(&steering->roster, steering->buckets);
	steering->table_is_due = bpf_map_update_batch(steering->xdp->flows_fd, steering->indexes,
						      steering->buckets, &count, NULL) != 0;
	if (steering->table_is_due)
		log_throttled("cannot update XDP's flow table: %s", strerror(errno));
}

/* Before the table, so that no member is given packets that it cannot take. */
static void write_terms(struct kernel_steering *steering)
{
	const struct listing *listed = &steering->listed;
	bool done = true;

	for (size_t i = 0; done && i < listed->count; i++)
		done = terms_write(steering->xdp, listed->members[i].id, &listed->terms[i]);
	steering->terms_are_due = !done || !terms_reconcile(steering->xdp, &steering->roster,
							    &steering->options.terms);
	if (steering->terms_are_due)
		log_throttled("cannot tell XDP how the members differ: %s", strerror(errno));
}

static void refresh(struct kernel_steering *steering, int64_t now_ms)
{
	struct xdp_settings settings = kernel_xdp_settings(steering->xdp);
	int64_t confirmed_ms = steering->confirmed_ms;

	steering->table_is_due |= roster_advance(&steering->roster, now_ms);
	if (steering->table_is_due || steering->terms_are_due)
		write_terms(steering);
	if (now_ms >= steering->next_hops_due_ms ||
	    now_ms - steering->changed_ms < ROSTER_SETTLE_MS) {
		settings.inner_mtu = find_next_hops(steering);
		steering->next_hops_due_ms = now_ms + NEXT_HOP_INTERVAL_MS;
	}
	/* Half, since the others count from when the lease ended, by their own configuration. */
	if (confirmed_ms)
		settings.current_until_ns =
			(confirmed_ms + steering->roster.memory_ms / 2) * 1000000;
	settings.service_bits = kernel_xdp_service_bits(steering->xdp);
	kernel_xdp_set_settings(steering->xdp, &settings);
	write_members(steering);
	if (steering->table_is_due) {
		write_table(steering);
		write_members(steering);
	}
}

static struct xdp_heartbeats read_heartbeats(const struct kernel_steering *steering, uint32_t id)
{
	struct xdp_heartbeats seen = { 0 };

	bpf_map_lookup_elem(steering->xdp->heartbeats_fd, &id, &seen);
	return seen;
}

/* What is known of a member carries over, unless it no longer promises heartbeats. */
static void take_listing(struct kernel_steering *steering, struct listing *given)
{
	struct listing *listed = &steering->listed;

	for (size_t i = 0; i < given->count; i++) {
		uint32_t id = given->members[i].id = roster_member_id(given->members[i].name);

		given->watches[i] =
			(struct heartbeat_watch){ .count = read_heartbeats(steering, id).count };
		for (size_t j = 0; given->terms[i].tunnel_port && j < listed->count; j++)
			if (listed->members[j].id == id)
				given->watches[i] = listed->watches[j];
	}
	*listed = *given;
}

/* Until etcd answers, the members are those that a former daemon left in the maps. */
static void inherit_listing(struct kernel_steering *steering)
{
	struct listing *inherited = &steering->given;

	for (size_t i = 0; i < steering->roster.count; i++) {
		const struct xdp_member *member = &steering->roster.members[i];

		if (member->state == XDP_MEMBER_DEPARTED)
			continue;
		terms_read(steering->xdp, member->id, &inherited->terms[inherited->count]);
		inherited->members[inherited->count++] = *member;
	}
	take_listing(steering, inherited);
}

/* A datagram for a member without a next hop would wait in the socket, ahead of the others'. */
static void exchange_heartbeats(struct kernel_steering *steering)
{
	struct listing *listed = &steering->listed;

	for (size_t i = 0; i < listed->count; i++) {
		uint32_t id = listed->members[i].id, self = steering->roster.self;
		const struct xdp_member *member = roster_find(&steering->roster, id);
		uint16_t port = listed->terms[i].tunnel_port;

		if (!member || !port || id == self)
			continue;
		if (member->next_hop.ifindex)
			heartbeat_send(&steering->sender, member, port, self, steering->own_state);
		heartbeat_look(&listed->watches[i], read_heartbeats(steering, id),
			       steering->options.heartbeat_timeout_ms);
	}
}

/* Replaces the states that etcd gave with those known at first hand. True if any has changed. */
static bool correct_states(struct kernel_steering *steering)
{
	struct listing *listed = &steering->listed;
	bool changed = false;

	for (size_t i = 0; i < listed->count; i++) {
		struct xdp_member *member = &listed->members[i];
		const struct xdp_member *known = roster_find(&steering->roster, member->id);
		enum xdp_member_state before = member->state;

		if (member->id == steering->roster.self)
			member->state = steering->own_state;
		else if (listed->watches[i].has_verdict)
			member->state = listed->watches[i].verdict;
		changed |= member->state != before;
		if (known &&
		    (known->state == XDP_MEMBER_SILENT) != (member->state == XDP_MEMBER_SILENT))
			steering->options.note_silence(steering->options.context, member->name,
						       member->state == XDP_MEMBER_SILENT);
	}
	return changed;
}

static void *run(void *argument)
{
	struct kernel_steering *steering = argument;
	int64_t heartbeat_due_ms = 0;

	pthread_mutex_lock(&steering->lock);
	while (!steering->stopping || steering->has_news) {
		int64_t now_ms = clock_monotonic_ms();
		bool has_news = steering->has_news;

		if (has_news)
			take_listing(steering, &steering->given);
		steering->has_news = false;
		pthread_mutex_unlock(&steering->lock);
		if (now_ms >= heartbeat_due_ms) {
			exchange_heartbeats(steering);
			heartbeat_due_ms = now_ms + HEARTBEAT_INTERVAL_MS;
		}
		if (correct_states(steering) || has_news) {
			roster_merge(&steering->roster, steering->listed.members,
				     steering->listed.count, now_ms);
			steering->changed_ms = now_ms;
			steering->table_is_due = true;
		}
		refresh(steering, now_ms);
		pthread_mutex_lock(&steering->lock);
		if (!steering->has_news && !steering->stopping)
			thread_wait_until(&steering->woken, &steering->lock, heartbeat_due_ms);
	}
	pthread_mutex_unlock(&steering->lock);
	return NULL;
}

static void release(struct kernel_steering *steering)
{
	heartbeat_sender_close(&steering->sender);
	pthread_cond_destroy(&steering->woken);
	pthread_mutex_destroy(&steering->lock);
	free(steering);
}

struct kernel_steering *kernel_steering_start(const struct kernel_xdp *xdp,
					      const struct kernel_steering_options *options,
					      struct error *error)
{
	struct kernel_steering *steering = calloc(1, sizeof(*steering));

	if (!steering) {
		error_format(error, "out of memory");
		return NULL;
	}
	steering->xdp = xdp;
	steering->options = *options;
	steering->own_state = options->state;
	steering->sender = HEARTBEAT_SENDER;
	steering->changed_ms = clock_monotonic_ms();
	steering->terms_are_due = true;
	steering->roster.self = kernel_xdp_settings(xdp).self;
	steering->roster.memory_ms = options->memory_ms;
	steering->roster.count = kernel_xdp_read_members(xdp, steering->roster.members);
	steering->written = steering->roster;
	inherit_listing(steering);
	for (uint32_t i = 0; i < XDP_BUCKETS; i++)
		steering->indexes[i] = i;
	pthread_mutex_init(&steering->lock, NULL);
	pthread_cond_init(&steering->woken, NULL);
	if (thread_start(&steering->thread, "steering", run, steering, error))
		return steering;
	release(steering);
	return NULL;
}

void kernel_steering_stop(struct kernel_steering *steering)
{
	if (!steering)
		return;
	pthread_mutex_lock(&steering->lock);
	steering->stopping = true;
	pthread_cond_signal(&steering->woken);
	pthread_mutex_unlock(&steering->lock);
	pthread_join(steering->thread, NULL);
	release(steering);
}

void kernel_steering_set_members(struct kernel_steering *steering, const struct xdp_member *members,
				 const struct xdp_terms *terms, size_t count)
{
	assert(count <= XDP_MAX_MEMBERS);
	pthread_mutex_lock(&steering->lock);
	memcpy(steering->given.members, members, count * sizeof(*members));
	memcpy(steering->given.terms, terms, count * sizeof(*terms));
	steering->given.count = count;
	steering->has_news = true;
	pthread_cond_signal(&steering->woken);
	pthread_mutex_unlock(&steering->lock);
}

void kernel_steering_set_state(struct kernel_steering *steering, enum xdp_member_state state)
{
	steering->own_state = state;
}

void kernel_steering_confirm(struct kernel_steering *steering)
{
	steering->confirmed_ms = clock_monotonic_ms();
}
