#include "kernel/steering.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/thread.h"
#include "kernel/next_hop.h"
#include "kernel/roster.h"

#define PAUSE_MS 1000
#define SHORT_PAUSE_MS 100 /* after a change, while neighbours are found and weights settle */

struct kernel_steering {
	const struct kernel_xdp *xdp;
	pthread_t thread;
	_Atomic int64_t confirmed_ms;

	pthread_mutex_t lock; /* over the next five */
	pthread_cond_t woken;
	bool has_news, stopping;
	size_t given_count;
	struct xdp_member given[XDP_MAX_MEMBERS];

	struct roster roster;
	struct roster written; /* as the map has it */
	bool table_is_due;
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
static uint16_t find_next_hops(struct kernel_steering *steering, uint16_t port)
{
	uint32_t inner_mtu = UINT16_MAX;

	for (size_t i = 0; i < steering->roster.count; i++) {
		struct xdp_member *member = &steering->roster.members[i];
		struct xdp_next_hop *hop = &member->next_hop;
		uint32_t overhead = XDP_TUNNEL_BYTES(xdp_is_ipv4(&member->address));

		if (member->id == steering->roster.self)
			continue;
		next_hop_refresh(hop, &member->address, port);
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
		if (!roster_find(roster, written->members[i].id))
			bpf_map_delete_elem(fd, &written->members[i].id);
	for (size_t i = 0; i < roster->count; i++) {
		const struct xdp_member *member = &roster->members[i];
		const struct xdp_member *before = roster_find(written, member->id);

		if (!before || memcmp(before, member, sizeof(*member)) != 0)
			complete &= bpf_map_update_elem(fd, &member->id, member, BPF_ANY) == 0;
	}
	if (complete)
		*written = *roster;
	else
		log_throttled("cannot update XDP's members: %s", strerror(errno));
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

static void refresh(struct kernel_steering *steering)
{
	struct xdp_settings settings = kernel_xdp_settings(steering->xdp);
	int64_t confirmed_ms = steering->confirmed_ms;

	steering->table_is_due |= roster_advance(&steering->roster, clock_monotonic_ms());
	settings.inner_mtu = find_next_hops(steering, settings.tunnel_port);
	/* Half, since the others count from when the lease ended, by their own configuration. */
	if (confirmed_ms)
		settings.current_until_ns =
			(confirmed_ms + steering->roster.memory_ms / 2) * 1000000;
	kernel_xdp_set_settings(steering->xdp, &settings);
	write_members(steering);
	if (steering->table_is_due) {
		write_table(steering);
		write_members(steering);
	}
}

static void pause_for(struct kernel_steering *steering, int64_t pause_ms)
{
	if (!steering->has_news && !steering->stopping)
		thread_wait_until(&steering->woken, &steering->lock,
				  clock_monotonic_ms() + pause_ms);
}

static void *run(void *argument)
{
	struct kernel_steering *steering = argument;
	int64_t news_ms = clock_monotonic_ms();

	pthread_mutex_lock(&steering->lock);
	while (!steering->stopping || steering->has_news) {
		if (steering->has_news) {
			news_ms = clock_monotonic_ms();
			roster_merge(&steering->roster, steering->given, steering->given_count,
				     news_ms);
			steering->table_is_due = true;
			steering->has_news = false;
		}
		pthread_mutex_unlock(&steering->lock);
		refresh(steering);
		pthread_mutex_lock(&steering->lock);
		pause_for(steering, clock_monotonic_ms() - news_ms < ROSTER_SETTLE_MS
					    ? SHORT_PAUSE_MS
					    : PAUSE_MS);
	}
	pthread_mutex_unlock(&steering->lock);
	return NULL;
}

static void release(struct kernel_steering *steering)
{
	pthread_cond_destroy(&steering->woken);
	pthread_mutex_destroy(&steering->lock);
	free(steering);
}

struct kernel_steering *kernel_steering_start(const struct kernel_xdp *xdp, int64_t memory_ms,
					      struct error *error)
{
	struct kernel_steering *steering = calloc(1, sizeof(*steering));

	if (!steering) {
		error_format(error, "out of memory");
		return NULL;
	}
	steering->xdp = xdp;
	steering->roster.self = kernel_xdp_settings(xdp).self;
	steering->roster.memory_ms = memory_ms;
	steering->roster.count = kernel_xdp_read_members(xdp, steering->roster.members);
	steering->written = steering->roster;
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
				 size_t count)
{
	assert(count <= XDP_MAX_MEMBERS);
	pthread_mutex_lock(&steering->lock);
	memcpy(steering->given, members, count * sizeof(*members));
	steering->given_count = count;
	steering->has_news = true;
	pthread_cond_signal(&steering->woken);
	pthread_mutex_unlock(&steering->lock);
}

void kernel_steering_confirm(struct kernel_steering *steering)
{
	steering->confirmed_ms = clock_monotonic_ms();
}
