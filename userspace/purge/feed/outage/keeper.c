/* This node's seat in etcd, and the long lease under it. */
#include <stdio.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/random.h"
#include "cluster/record.h"
#include "purge/feed/etcd.h"
#include "upgrade/inheritance.h"

#define MAX_TRUST_MS 2000
#define RENEWALS_PER_SEAT 8
#define MAX_RENEWAL_MS 5000

/* What one read of etcd has shown. */
struct census {
	struct etcd_result result;
	struct seat wanted;
	const struct etcd_entry *own; /* this node's seat, or NULL */
	struct slice old_member; /* one that knows no seats; empty if none does */
	bool is_complete; /* every member has reported, and so shown whether it knows them */
};

static const struct etcd_entry *find(const struct etcd_result *result, const char *prefix,
				     struct slice name)
{
	struct slice start = slice_from_string(prefix);

	for (size_t i = 0; i < result->entry_count; i++) {
		struct slice key = result->entries[i].key;

		if (slice_starts_with(key, start) &&
		    slice_equal(slice_skip(key, start.length), name))
			return &result->entries[i];
	}
	return NULL;
}

static bool has_written(const struct etcd_result *result, const char *prefix,
			const struct member *member)
{
	const struct etcd_entry *entry = find(result, prefix, slice_from_string(member->name));

	return entry && entry->lease == member->lease;
}

static bool write_if_unchanged(struct etcd *etcd, const struct etcd_entry *old,
			       const struct etcd_operation *write, struct slice member_key,
			       int64_t member_lease, struct error *error)
{
	const struct etcd_condition conditions[] = {
		{ .key = write->key,
		  .target = ETCD_MOD_REVISION,
		  .number = old ? old->mod_revision : 0 },
		{ .key = member_key, .target = ETCD_LEASE, .number = member_lease },
	};
	const struct etcd_transaction transaction = { conditions, ARRAY_LENGTH(conditions), write,
						      .then_count = 1 };
	struct etcd_result result;

	if (!etcd_transact(etcd, &transaction, &result, error))
		return false;

	bool written = result.succeeded;

	etcd_result_release(&result);
	return written || error_set(error, "it has changed meanwhile");
}

/* A seat in the name of such a member was left by a run that died before a rollback. */
static void note_old_member(struct census *census, struct etcd *etcd,
			    const struct etcd_entry *member)
{
	struct slice name = slice_skip(member->key, strlen(CLUSTER_MEMBERS_PREFIX));
	const struct etcd_entry *left = find(&census->result, SEAT_PREFIX, name);
	struct error ignored; /* the next census tries again */

	census->old_member = name;
	if (left)
		write_if_unchanged(
			etcd, left,
			&(struct etcd_operation){ .verb = ETCD_DELETE, .key = left->key },
			member->key, member->lease, &ignored);
}

/* Seats come first, so that a member's own record has the last word on its address. */
static void count(struct census *census, struct etcd *etcd, const struct config_cluster *settings)
{
	const struct etcd_result *result = &census->result;

	census->wanted = (struct seat){ .trust_ms = MIN(settings->lease_ms / 2, MAX_TRUST_MS),
					.address = settings->listen };
	census->own = find(result, SEAT_PREFIX, slice_from_string(settings->node));
	census->is_complete = true;
	for (size_t i = 0; i < result->entry_count; i++) {
		const struct etcd_entry *entry = &result->entries[i];
		struct member member;
		struct seat seat;
		int64_t instance;

		if (slice_starts_with(entry->key, SLICE(SEAT_PREFIX))) {
			struct slice name = slice_skip(entry->key, strlen(SEAT_PREFIX));

			if (entry != census->own && cluster_name_is_valid(name) &&
			    seat_parse(&seat, entry->value))
				seat_consider(&census->wanted, name, &seat.address);
		} else if (member_decode(entry, &member, &instance) &&
			   strcmp(member.name, settings->node) != 0) {
			seat_consider(&census->wanted, slice_from_string(member.name),
				      &member.peer);
			if (!has_written(result, ETCD_REPORTS_PREFIX, &member))
				census->is_complete = false;
			else if (!has_written(result, OUTAGE_AWARE_PREFIX, &member))
				note_old_member(census, etcd, entry);
		}
	}
}

static bool read_census(struct census *census, struct etcd *etcd, struct error *error)
{
	const struct etcd_operation reads[] = {
		{ .key = SLICE(CLUSTER_MEMBERS_PREFIX), .prefix = true },
		{ .key = SLICE(ETCD_REPORTS_PREFIX), .prefix = true, .keys_only = true },
		{ .key = SLICE(OUTAGE_AWARE_PREFIX), .prefix = true, .keys_only = true },
	};
	const struct etcd_transaction all = { .then = reads, .then_count = ARRAY_LENGTH(reads) };

	return etcd_transact(etcd, &all, &census->result, error);
}

/* `renewed` says for how long, and in which of etcd's terms. */
static bool renew_lease(struct outage *outage, struct etcd *etcd, struct etcd_result *renewed,
			struct error *error)
{
	int64_t lifetime_s = (outage->feed->config->feed->max_outage_ms + 999) / 1000;
	int64_t fresh = (int64_t)(random_u64() >> 1 | 1);

	if (outage->lease && !etcd_lease_renew(etcd, outage->lease, renewed, error))
		return false;
	if (renewed->count || !lifetime_s)
		return true;
	etcd_result_release(renewed);
	if (!etcd_lease_grant(etcd, fresh, lifetime_s, renewed, error))
		return false;
	outage->lease = fresh;
	return true;
}

/*
 * Without a `value` it deletes the seat. Surveys forget the former terms at once, so what those
 * have allowed must end while surveys still wait for this node as a member.
 */
static bool write_seat(struct outage *outage, struct etcd *etcd, const struct census *census,
		       struct slice value, struct cluster_lease member, struct error *error)
{
	struct feed *feed = outage->feed;
	const char *name = feed->config->cluster->node;
	struct etcd_log_text key, member_key;

	outage->held_until_ms = 0;
	outage_disarm(outage);
	pthread_mutex_lock(&feed->lock);

	bool outlasts_lease = feed->current_until_ms > member.held_until_ms;

	pthread_mutex_unlock(&feed->lock);
	if (outlasts_lease)
		return error_set(error, "this node's lease is about to end");
	/* An earlier run may have granted leases on the strength of its seat. */
	if (census->own && census->own->lease != outage->lease)
		feed->has_taken_seat_over = true;
	(void)snprintf(key.data, sizeof(key.data), SEAT_PREFIX "%s", name);
	(void)snprintf(member_key.data, sizeof(member_key.data), CLUSTER_MEMBERS_PREFIX "%s", name);

	struct etcd_operation write = { value.length ? ETCD_PUT : ETCD_DELETE,
					slice_from_string(key.data), .value = value,
					.lease = outage->lease };

	outage->is_in_doubt = !write_if_unchanged(
		etcd, census->own, &write, slice_from_string(member_key.data), member.id, error);
	return !outage->is_in_doubt;
}

static bool put_right(struct outage *outage, struct etcd *etcd, const struct census *census,
		      struct cluster_lease member, struct error *error)
{
	const struct etcd_entry *own = census->own;
	struct buffer value = { 0 };

	if (outage->lease && !census->old_member.length)
		seat_format(&value, &census->wanted);
	if (value.failed) {
		buffer_release(&value);
		return error_set(error, "out of memory");
	}

	struct slice wanted = buffer_slice(&value);
	bool is_right = own ? own->lease == outage->lease && slice_equal(own->value, wanted)
			    : !wanted.length;

	is_right = (is_right && !outage->is_in_doubt) ||
		   write_seat(outage, etcd, census, wanted, member, error);
	buffer_release(&value);
	return is_right;
}

static void note_obstacle(struct outage *outage, struct slice old_member)
{
	pthread_mutex_lock(&outage->feed->lock);
	(void)snprintf(outage->old_member, sizeof(outage->old_member), "%.*s",
		       SLICE_PRINT(old_member));
	pthread_mutex_unlock(&outage->feed->lock);
}

bool outage_seat_is_outdated(const struct outage *outage)
{
	return outage->generation != cluster_generation(outage->feed->cluster);
}

void outage_keep_seat(struct outage *outage, struct etcd *etcd, struct cluster_lease member)
{
	const struct config *config = outage->feed->config;
	int64_t asked_ms = clock_monotonic_ms(), limit_ms = config->feed->max_outage_ms;
	struct etcd_result renewed = { 0 };
	struct census census = { 0 };
	struct error error;

	if (outage_seat_is_outdated(outage))
		outage->due_ms = 0;
	outage->generation = cluster_generation(outage->feed->cluster);
	/* In an upgrade, the seat is that of the process which serves, and relies on it. */
	if (asked_ms < outage->due_ms || asked_ms >= member.held_until_ms ||
	    inheritance_is_pending())
		return;
	/* The follower meets the same trouble with reads, and reports it. */
	if (!renew_lease(outage, etcd, &renewed, &error) || !read_census(&census, etcd, &error))
		goto release;
	/* After the census, so that no write is based on one that shows the successor's seat. */
	if (inheritance_has_passed())
		goto release;
	count(&census, etcd, config->cluster);
	note_obstacle(outage, census.old_member);
	if (!put_right(outage, etcd, &census, member, &error)) {
		log_throttled("cannot write this node's seat in etcd: %s", error.text);
	} else if (!limit_ms || census.old_member.length) {
		outage->held_until_ms = 0;
		outage->due_ms = census.is_complete ? asked_ms + MAX_RENEWAL_MS : 0;
	} else if (renewed.term == census.result.term) {
		/* As with a member's lease: a deposed leader still renews. */
		outage->seat = census.wanted;
		outage->held_until_ms =
			asked_ms + MIN(limit_ms, renewed.count * CLUSTER_HELD_MS_PER_SECOND);
		if (census.is_complete)
			outage->due_ms =
				asked_ms + MIN(limit_ms / RENEWALS_PER_SEAT, MAX_RENEWAL_MS);
	}
release:
	etcd_result_release(&renewed);
	etcd_result_release(&census.result);
}

void outage_arm(struct outage *outage)
{
	pthread_mutex_lock(&outage->feed->lock);
	outage->terms = outage->seat;
	outage->terms_until_ms = outage->held_until_ms;
	outage->terms_number++;
	pthread_mutex_unlock(&outage->feed->lock);
}

void outage_disarm(struct outage *outage)
{
	pthread_mutex_lock(&outage->feed->lock);
	outage->terms_until_ms = 0;
	outage->terms_number++;
	pthread_mutex_unlock(&outage->feed->lock);
}

void outage_give_up_seat(struct outage *outage)
{
	struct error error;

	if (outage->lease && !cluster_revoke(outage->feed->cluster, outage->lease, &error))
		log_line("this node's seat stays in etcd until it is back or purge.max_outage has "
			 "passed: %s",
			 error.text);
	outage->lease = 0;
}
