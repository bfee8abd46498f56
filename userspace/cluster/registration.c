/* This node's record in etcd, and the lease under it. */
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/metrics.h"
#include "base/random.h"
#include "base/thread.h"
#include "cluster/handover.h"
#include "cluster/private.h"
#include "cluster/record.h"
#include "upgrade/inheritance.h"

#define RENEWALS_PER_LEASE 4
#define RETRY_MS 250
#define TAKEN_RETRY_MS 2000
#define LEAVE_TIMEOUT_MS 1000
#define SHEDDING_ATTEMPTS 8

METRIC_COUNTER(registrations, "ringside_cluster_registrations_total", "",
	       "Times that this node has registered; more than one means that it lost its lease.");

static struct etcd_operation read_own_key(const struct cluster *cluster)
{
	return (struct etcd_operation){ .verb = ETCD_RANGE,
					.key = slice_from_string(cluster->key) };
}

/*
 * Stores `member` if its key is under the lease `holder`, 0 for none, and no record has changed
 * after the revision `unchanged_since`. Otherwise `result` has the key as it is.
 */
static bool write_record(struct cluster *cluster, const struct member *member, int64_t holder,
			 int64_t unchanged_since, struct etcd_result *result, struct error *error)
{
	char *text = member_encode(member, cluster->instance);
	struct etcd_operation read = read_own_key(cluster);
	struct etcd_operation put = { .verb = ETCD_PUT,
				      .key = read.key,
				      .value = slice_from_string(text),
				      .lease = member->lease };
	const struct etcd_condition conditions[] = {
		{ .key = read.key, .target = ETCD_LEASE, .number = holder },
		{ .key = SLICE(CLUSTER_MEMBERS_PREFIX),
		  .prefix = true,
		  .target = ETCD_MOD_REVISION,
		  .relation = ETCD_LESS,
		  .number = unchanged_since + 1 },
	};
	struct etcd_transaction transaction = { conditions, unchanged_since ? 2 : 1, &put, &read, 1,
						1 };
	bool done = text ? etcd_transact(cluster->etcd, &transaction, result, error)
			 : error_set(error, "out of memory");

	free(text);
	return done;
}

static struct member take_own(struct cluster *cluster)
{
	pthread_mutex_lock(&cluster->lock);

	struct member own = cluster->own;

	own.lease = cluster->lease.id;
	cluster->own_is_unpublished = false;
	pthread_mutex_unlock(&cluster->lock);
	return own;
}

static void mark_unpublished(struct cluster *cluster)
{
	cluster->own_is_unpublished = true;
	pthread_cond_broadcast(&cluster->changed);
}

static void set_lease(struct cluster *cluster, struct cluster_lease lease)
{
	pthread_mutex_lock(&cluster->lock);
	if (lease.id != cluster->lease.id)
		cluster->own.shedding = false;
	cluster->lease = lease;
	pthread_mutex_unlock(&cluster->lock);
}

/*
 * A record with our address is that of a run that died, since this one has bound the address. That
 * holds only at the start, so that two nodes that do share both cannot keep ousting each other.
 */
static bool may_replace(struct cluster *cluster, const struct member *own,
			const struct etcd_entry *entry, struct error *error)
{
	char address[ADDRESS_TEXT_BYTES] = "an unknown address";
	struct member other;
	int64_t instance;

	if (member_decode(entry, &other, &instance)) {
		if (instance == cluster->instance ||
		    (!cluster->has_registered &&
		     memcmp(&other.peer, &own->peer, address_size(&own->peer)) == 0))
			return true;
		address_format(&other.peer, address);
	}
	return error_set(
		error,
		"the node at %s has the name \"%s\" too; change cluster.node, or stop that "
		"one and let its lease end",
		address, own->name);
}

static bool claim_name(struct cluster *cluster, const struct member *own,
		       struct etcd_result *result, bool *is_taken, struct error *error)
{
	if (!write_record(cluster, own, 0, 0, result, error))
		return false;
	if (!result->succeeded && result->entry_count) {
		int64_t holder = result->entries[0].lease;

		*is_taken = !may_replace(cluster, own, &result->entries[0], error);
		if (!*is_taken && !cluster->has_registered)
			cluster->has_taken_over = true;
		etcd_result_release(result);
		if (*is_taken || !write_record(cluster, own, holder, 0, result, error))
			return false;
	}
	return result->succeeded || error_set(error, "another node is registering with this name");
}

static bool join(struct cluster *cluster, bool *is_taken, struct error *error)
{
	int64_t asked_ms = clock_monotonic_ms(), id = (int64_t)(random_u64() >> 1 | 1);
	int64_t lifetime_s = (cluster->settings->lease_ms + 999) / 1000;
	struct etcd_result granted, written = { 0 };
	struct error ignored;

	if (!etcd_lease_grant(cluster->etcd, id, lifetime_s, &granted, error))
		return false;
	atomic_store(&cluster->claimed_lease, id);
	pthread_mutex_lock(&cluster->write_lock);

	struct member own = take_own(cluster);

	own.lease = id;

	bool joined = claim_name(cluster, &own, &written, is_taken, error);

	if (joined) {
		int64_t held_until_ms = asked_ms + granted.count * CLUSTER_HELD_MS_PER_SECOND;

		set_lease(cluster, (struct cluster_lease){ id, held_until_ms });
		cluster->has_registered = true;
		cluster->lease_is_borrowed = false;
		metric_add(&registrations, 1);
		log_line("joined the cluster \"%s\" as \"%s\"", cluster->settings->name, own.name);
	}
	pthread_mutex_unlock(&cluster->write_lock);
	if (*is_taken)
		etcd_lease_revoke(cluster->etcd, id, &ignored);
	etcd_result_release(&granted);
	etcd_result_release(&written);
	return joined;
}

int64_t registration_limit_hold(const struct cluster *cluster, int64_t asked_ms, int64_t until_ms)
{
	int64_t own_ms = cluster->settings->lease_ms * CLUSTER_HELD_MS_PER_SECOND / 1000;

	return cluster->lease_is_borrowed ? MIN(until_ms, asked_ms + own_ms) : until_ms;
}

/*
 * etcd's leader renews a lease without asking the others, and may have been deposed without knowing
 * it. So a renewal counts only if a read, which does ask, then finds the record in the same term.
 */
static bool renew(struct cluster *cluster, struct cluster_lease lease, struct error *error)
{
	struct etcd_operation read = read_own_key(cluster);
	struct etcd_result renewed, found = { 0 };
	int64_t asked_ms = clock_monotonic_ms();
	bool held = etcd_lease_renew(cluster->etcd, lease.id, &renewed, error) &&
		    etcd_run(cluster->etcd, &read, &found, error);

	if (held && (!found.entry_count || found.entries[0].lease != lease.id)) {
		set_lease(cluster, (struct cluster_lease){ 0 });
		held = error_set(error, "this node's lease has ended");
	} else if (held && (!renewed.count || renewed.term != found.term)) {
		held = error_set(error, "etcd did not renew this node's lease");
	} else if (held) {
		lease.held_until_ms = registration_limit_hold(
			cluster, asked_ms, asked_ms + renewed.count * CLUSTER_HELD_MS_PER_SECOND);
		set_lease(cluster, lease);
	}
	etcd_result_release(&renewed);
	etcd_result_release(&found);
	return held;
}

/* If the record is no longer ours, the next renewal finds that out. */
static bool publish(struct cluster *cluster, struct error *error)
{
	pthread_mutex_lock(&cluster->write_lock);

	struct member own = take_own(cluster);
	bool done = write_record(cluster, &own, own.lease, 0, NULL, error);

	pthread_mutex_unlock(&cluster->write_lock);
	pthread_mutex_lock(&cluster->lock);
	cluster->own_is_unpublished |= !done;
	pthread_mutex_unlock(&cluster->lock);
	return done;
}

/* With the lock held. The log gets the start and the end of trouble, not each retry. */
static void note_outcome(struct cluster *cluster, const struct error *problem, bool is_taken)
{
	bool was_well = !*cluster->problem.text, is_well = !*problem->text;

	if (!is_well && (was_well || is_taken != cluster->name_is_taken) &&
	    (!is_taken || cluster->is_running))
		log_line("out of touch with the cluster: %s", problem->text);
	else if (is_well && !was_well)
		log_line("in touch with the cluster again");
	cluster->problem = *problem;
	cluster->name_is_taken = is_taken;
	pthread_cond_broadcast(&cluster->changed);
}

void *registration_keep(void *argument)
{
	struct cluster *cluster = argument;

	pthread_mutex_lock(&cluster->lock);
	while (!cluster->leaving && !inheritance_has_passed()) {
		struct cluster_lease lease = cluster->lease;
		bool publishes = cluster->own_is_unpublished, is_taken = false;
		int64_t due_ms =
			clock_monotonic_ms() + cluster->settings->lease_ms / RENEWALS_PER_LEASE;
		struct error problem;

		pthread_mutex_unlock(&cluster->lock);

		bool keeps = lease.id && (!cluster->lease_is_borrowed || inheritance_is_pending());
		bool well = keeps ? renew(cluster, lease, &problem) &&
					    (!publishes || publish(cluster, &problem))
				  : join(cluster, &is_taken, &problem);

		pthread_mutex_lock(&cluster->lock);
		if (well)
			problem.text[0] = '\0';
		if (!well || cluster->lease_is_borrowed)
			due_ms = clock_monotonic_ms() + (is_taken ? TAKEN_RETRY_MS : RETRY_MS);
		if (!cluster->leaving)
			note_outcome(cluster, &problem, is_taken);
		while (!cluster->leaving && !(well && cluster->own_is_unpublished) &&
		       thread_wait_until(&cluster->changed, &cluster->lock, due_ms))
			continue;
	}
	pthread_mutex_unlock(&cluster->lock);
	return NULL;
}

static bool revoke_briefly(const struct cluster *cluster, int64_t lease, struct error *error)
{
	struct etcd_options options = cluster->etcd_options;

	options.timeout_ms = MIN(options.timeout_ms, LEAVE_TIMEOUT_MS);

	struct etcd *etcd = etcd_create(&options, error);
	bool revoked = etcd && etcd_lease_revoke(etcd, lease, error);

	etcd_destroy(etcd);
	return revoked;
}

bool cluster_revoke(struct cluster *cluster, int64_t lease, struct error *error)
{
	return cluster_is_joined(cluster, error) && revoke_briefly(cluster, lease, error);
}

void registration_give_up(struct cluster *cluster)
{
	struct cluster_lease lease = cluster_lease(cluster);
	struct error error;

	set_lease(cluster, (struct cluster_lease){ 0 });
	if (clock_monotonic_ms() < lease.held_until_ms && !cluster_is_shared() &&
	    !revoke_briefly(cluster, lease.id, &error))
		log_line("this node stays listed until its lease ends: %s", error.text);
}

void cluster_set_state(struct cluster *cluster, enum member_state state)
{
	pthread_mutex_lock(&cluster->lock);
	if (cluster->own.state != state)
		mark_unpublished(cluster);
	cluster->own.state = state;
	pthread_mutex_unlock(&cluster->lock);
}

void cluster_set_weight(struct cluster *cluster, unsigned weight)
{
	pthread_mutex_lock(&cluster->lock);
	if (cluster->own.weight != weight)
		mark_unpublished(cluster);
	cluster->own.weight = weight;
	pthread_mutex_unlock(&cluster->lock);
}

void cluster_offer_tunnel(struct cluster *cluster)
{
	const struct config_cluster *settings = cluster->settings;
	struct member *own = &cluster->own;

	pthread_mutex_lock(&cluster->lock);
	for (size_t i = 0; i < settings->addresses.count; i++) {
		const struct ip *ip = &settings->addresses.items[i];

		*(ip->version == 4 ? &own->ipv4 : &own->ipv6) = *ip;
	}
	mark_unpublished(cluster);
	pthread_mutex_unlock(&cluster->lock);
}

static bool floor_holds(const struct member *members, int count, const struct member *own,
			unsigned floor_percent, struct error *error)
{
	unsigned active = 1, calm = 0;

	for (int i = 0; i < count; i++) {
		if (members[i].lease == own->lease || members[i].state != MEMBER_ACTIVE)
			continue;
		active++;
		calm += !members[i].shedding;
	}
	return calm * 100 >= active * floor_percent ||
	       error_set(error, "only %u of %u active members would not be shedding", calm, active);
}

static bool start_shedding(struct cluster *cluster, struct member own, unsigned floor_percent,
			   struct error *error)
{
	struct member members[CLUSTER_MAX_MEMBERS];
	bool sheds_already = own.shedding;

	if (!own.lease)
		return error_set(error, "this node is not a member at present");
	own.shedding = true;
	for (unsigned i = 0; i < SHEDDING_ATTEMPTS; i++) {
		struct etcd_result result;
		int count = cluster_read_members(cluster->etcd, members, &result, error);
		int64_t revision = result.revision;

		etcd_result_release(&result);
		if (count < 0 || !floor_holds(members, count, &own, floor_percent, error))
			return false;
		if (sheds_already)
			return true;
		if (!write_record(cluster, &own, own.lease, revision, &result, error))
			return false;

		bool written = result.succeeded;

		etcd_result_release(&result);
		if (written)
			return true;
	}
	return error_set(error, "the members keep changing");
}

bool cluster_set_shedding(struct cluster *cluster, bool shedding, unsigned floor_percent,
			  struct error *error)
{
	if (shedding)
		pthread_mutex_lock(&cluster->write_lock);
	pthread_mutex_lock(&cluster->lock);

	struct member own = cluster->own;

	own.lease = cluster->lease.id;
	pthread_mutex_unlock(&cluster->lock);

	bool sheds = shedding && start_shedding(cluster, own, floor_percent, error);

	/* A write that failed may have landed, so the record is put right after any refusal. */
	pthread_mutex_lock(&cluster->lock);
	if (!sheds && (shedding || own.shedding))
		mark_unpublished(cluster);
	cluster->own.shedding = sheds && cluster->lease.id == own.lease;
	pthread_mutex_unlock(&cluster->lock);
	if (shedding)
		pthread_mutex_unlock(&cluster->write_lock);
	return sheds == shedding;
}
