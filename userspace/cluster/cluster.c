#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/metrics.h"
#include "base/random.h"
#include "base/thread.h"
#include "cluster/authority.h"
#include "cluster/private.h"
#include "cluster/record.h"
#include "config/schema.h"

#define START_WAIT_MS 1000 /* beyond what one silent endpoint takes */

METRIC_GAUGE(first_expiry, "ringside_cluster_certificate_expiry_timestamp_seconds", "",
	     "When the first of the certificates for peers and etcd expires; 0 outside a cluster.");

/* Not of etcd's authority, whose file may be a bundle with roots that nothing uses. */
static void note_expiry(const struct cluster *cluster)
{
	const struct slice files[] = { cluster->credentials.ca, cluster->credentials.chain,
				       cluster->etcd_options.chain };
	int64_t expiry_s = INT64_MAX;

	for (size_t i = 0; i < ARRAY_LENGTH(files); i++) {
		int64_t own_s = authority_expiry_s(files[i]);

		expiry_s = MIN(expiry_s, own_s);
	}
	metric_add(&first_expiry, expiry_s - metric_read(&first_expiry));
}

static bool read_files(struct cluster *cluster, const struct config_flags *flags,
		       struct error *error)
{
	const struct config_cluster *settings = cluster->settings;
	const char *paths[CLUSTER_FILE_COUNT] = {
		[CLUSTER_FILE_CA] = settings->ca,
		[CLUSTER_FILE_CHAIN] = settings->certificate.chain,
		[CLUSTER_FILE_KEY] = settings->certificate.key,
		[CLUSTER_FILE_ETCD_CA] = settings->etcd.ca,
		[CLUSTER_FILE_ETCD_CHAIN] = settings->etcd.certificate->chain,
		[CLUSTER_FILE_ETCD_KEY] = settings->etcd.certificate->key,
	};
	struct error cause;

	for (size_t i = 0; i < CLUSTER_FILE_COUNT; i++)
		if (!reader_read_file(flags, paths[i], AUTHORITY_MAX_FILE_BYTES, &cluster->files[i],
				      &cause))
			return error_set(error, "%s; `ringside cluster certify` makes such files",
					 cause.text);
	cluster->credentials = (struct cluster_credentials){
		.ca = buffer_slice(&cluster->files[CLUSTER_FILE_CA]),
		.chain = buffer_slice(&cluster->files[CLUSTER_FILE_CHAIN]),
		.key = buffer_slice(&cluster->files[CLUSTER_FILE_KEY]),
	};
	cluster->etcd_options = (struct etcd_options){
		.endpoints = settings->etcd.endpoints.items,
		.endpoint_count = settings->etcd.endpoints.count,
		.cluster = settings->name,
		.ca = buffer_slice(&cluster->files[CLUSTER_FILE_ETCD_CA]),
		.chain = buffer_slice(&cluster->files[CLUSTER_FILE_ETCD_CHAIN]),
		.key = buffer_slice(&cluster->files[CLUSTER_FILE_ETCD_KEY]),
		.timeout_ms = settings->etcd.timeout_ms,
	};
	return authority_check(&cluster->credentials, settings->node, &cause) ||
	       error_set(error, "cannot use the certificate %s in the cluster: %s",
			 settings->certificate.chain, cause.text);
}

static void describe_self(struct cluster *cluster)
{
	const struct config_cluster *settings = cluster->settings;
	struct member *own = &cluster->own;

	(void)snprintf(own->name, sizeof(own->name), "%s", settings->node);
	(void)snprintf(cluster->key, sizeof(cluster->key), CLUSTER_MEMBERS_PREFIX "%s", own->name);
	own->weight = settings->weight;
	own->peer = settings->listen;
	if (settings->listen_plaintext)
		own->plaintext_peer = *settings->listen_plaintext;
	cluster->instance = (int64_t)(random_u64() >> 1);
}

int cluster_read_members(struct etcd *etcd, struct member members[CLUSTER_MAX_MEMBERS],
			 struct etcd_result *result, struct error *error)
{
	struct etcd_operation range = { .verb = ETCD_RANGE,
					.key = CLUSTER_MEMBERS_START,
					.end = CLUSTER_MEMBERS_END,
					.limit = CLUSTER_MAX_MEMBERS };
	int64_t instance;
	int count = 0;

	if (!etcd_run(etcd, &range, result, error))
		return -1;
	if (result->more)
		log_throttled("only the first %d members by name get slots", CLUSTER_MAX_MEMBERS);
	for (size_t i = 0; i < MIN(result->entry_count, CLUSTER_MAX_MEMBERS); i++) {
		if (member_decode(&result->entries[i], &members[count], &instance))
			count++;
		else
			log_throttled("ignoring %s in etcd: it is damaged, or of a newer Ringside",
				      result->entries[i].key.data);
	}
	return count;
}

static bool is_same_view(const struct cluster_view *view, struct member *members, size_t count)
{
	if (view->member_count != count)
		return false;
	for (size_t i = 0; i < count; i++)
		members[i].slot_count = view->members[i].slot_count;
	/* NOLINTNEXTLINE(bugprone-suspicious-memory-comparison): a false difference is harmless */
	return memcmp(view->members, members, count * sizeof(*members)) == 0;
}

static void log_missing(const struct cluster_view *from, const struct cluster_view *in,
			const char *verb)
{
	for (size_t i = 0; i < in->member_count; i++)
		if (i != in->self &&
		    cluster_view_find(from, slice_from_string(in->members[i].name)) ==
			    CLUSTER_NOBODY)
			log_line("the member \"%s\" %s", in->members[i].name, verb);
}

static void replace_view(struct cluster *cluster, struct cluster_view *view)
{
	struct cluster_view *former = cluster->view;

	pthread_mutex_lock(&cluster->subscribers_lock);
	pthread_mutex_lock(&cluster->lock);
	cluster->view = view;
	atomic_store(&cluster->generation, view->generation);
	pthread_cond_broadcast(&cluster->changed);
	pthread_mutex_unlock(&cluster->lock);
	list_for_each(link, &cluster->subscribers) {
		struct cluster_subscriber *subscriber =
			CONTAINER_OF(link, struct cluster_subscriber, link);

		subscriber->changed(subscriber, view);
	}
	pthread_mutex_unlock(&cluster->subscribers_lock);
	log_missing(former, view, "is here");
	log_missing(view, former, "has left");
	cluster_view_drop(former);
}

static bool read_members(struct follower *follower, struct etcd_result *result)
{
	struct cluster *cluster = CONTAINER_OF(follower, struct cluster, members);
	struct member members[CLUSTER_MAX_MEMBERS];
	struct error ignored; /* the registration meets the same trouble, and reports it */
	int count = cluster_read_members(follower->etcd, members, result, &ignored);

	if (count < 0 || is_same_view(cluster->view, members, (size_t)count))
		return count >= 0;

	struct cluster_view *view = cluster_view_create(
		members, (size_t)count, atomic_load(&cluster->claimed_lease), cluster->view);

	if (view)
		replace_view(cluster, view);
	return view;
}

static bool prepare(struct cluster *cluster, struct error *error)
{
	struct etcd_options options = cluster->etcd_options;

	/* One silent endpoint must leave time to renew the lease at the next. */
	options.timeout_ms = MIN(options.timeout_ms, cluster->settings->lease_ms / 3);
	cluster->etcd = etcd_create(&options, error);
	cluster->members = (struct follower){ .etcd = cluster_connect(cluster, error),
					      .prefix = SLICE(CLUSTER_MEMBERS_PREFIX),
					      .read = read_members };
	cluster->view = cluster_view_create(NULL, 0, 0, NULL);
	if (!cluster->view)
		return error_set(error, "out of memory");
	cluster->generation = cluster->view->generation;
	return cluster->etcd && cluster->members.etcd;
}

struct cluster *cluster_create(const struct config_cluster *settings,
			       const struct config_flags *flags, struct error *error)
{
	struct cluster *cluster = calloc(1, sizeof(*cluster));

	if (!cluster) {
		error_format(error, "out of memory");
		return NULL;
	}
	cluster->settings = settings;
	pthread_mutex_init(&cluster->lock, NULL);
	pthread_mutex_init(&cluster->write_lock, NULL);
	pthread_mutex_init(&cluster->subscribers_lock, NULL);
	pthread_cond_init(&cluster->changed, NULL);
	list_init(&cluster->subscribers);
	describe_self(cluster);
	if (read_files(cluster, flags, error) && prepare(cluster, error))
		return cluster;
	cluster_destroy(cluster);
	return NULL;
}

bool cluster_start(struct cluster *cluster, struct error *error)
{
	int64_t deadline_ms =
		clock_monotonic_ms() + cluster->etcd_options.timeout_ms + START_WAIT_MS;

	note_expiry(cluster);
	cluster->keeper_started =
		thread_start(&cluster->keeper, "cluster-lease", registration_keep, cluster, error);
	if (!cluster->keeper_started)
		return false;
	pthread_mutex_lock(&cluster->lock);
	while (!cluster->lease.id && !*cluster->problem.text &&
	       thread_wait_until(&cluster->changed, &cluster->lock, deadline_ms))
		continue;
	*error = cluster->problem;
	cluster->is_running = !cluster->name_is_taken;

	bool started =
		cluster->is_running && follower_start(&cluster->members, "cluster-members", error);

	while (started && cluster->lease.id && cluster->view->self == CLUSTER_NOBODY &&
	       thread_wait_until(&cluster->changed, &cluster->lock, deadline_ms))
		continue;
	pthread_mutex_unlock(&cluster->lock);
	return started;
}

void cluster_leave(struct cluster *cluster)
{
	follower_stop(&cluster->members);
	if (!cluster->keeper_started)
		return;
	pthread_mutex_lock(&cluster->lock);
	cluster->leaving = true;
	error_format(&cluster->problem, "the node is stopping");
	pthread_cond_broadcast(&cluster->changed);
	pthread_mutex_unlock(&cluster->lock);
	etcd_cancel(cluster->etcd);
	pthread_join(cluster->keeper, NULL);
	cluster->keeper_started = false;
	registration_give_up(cluster);
}

void cluster_destroy(struct cluster *cluster)
{
	if (!cluster)
		return;
	cluster_leave(cluster);
	etcd_destroy(cluster->etcd);
	etcd_destroy(cluster->members.etcd);
	cluster_view_drop(cluster->view);
	for (size_t i = 0; i < CLUSTER_FILE_COUNT; i++)
		buffer_release(&cluster->files[i]);
	pthread_cond_destroy(&cluster->changed);
	pthread_mutex_destroy(&cluster->subscribers_lock);
	pthread_mutex_destroy(&cluster->write_lock);
	pthread_mutex_destroy(&cluster->lock);
	free(cluster);
}

const struct config_cluster *cluster_settings(const struct cluster *cluster)
{
	return cluster->settings;
}

const struct cluster_credentials *cluster_credentials(const struct cluster *cluster)
{
	return &cluster->credentials;
}

struct etcd *cluster_connect(const struct cluster *cluster, struct error *error)
{
	return etcd_create(&cluster->etcd_options, error);
}

struct cluster_view *cluster_hold_view(struct cluster *cluster)
{
	pthread_mutex_lock(&cluster->lock);

	struct cluster_view *view = cluster_view_hold(cluster->view);

	pthread_mutex_unlock(&cluster->lock);
	return view;
}

uint64_t cluster_generation(const struct cluster *cluster)
{
	return atomic_load_explicit(&cluster->generation, memory_order_acquire);
}

void cluster_subscribe(struct cluster *cluster, struct cluster_subscriber *subscriber)
{
	pthread_mutex_lock(&cluster->subscribers_lock);
	list_append(&cluster->subscribers, &subscriber->link);
	subscriber->changed(subscriber, cluster->view);
	pthread_mutex_unlock(&cluster->subscribers_lock);
}

void cluster_unsubscribe(struct cluster *cluster, struct cluster_subscriber *subscriber)
{
	pthread_mutex_lock(&cluster->subscribers_lock);
	list_remove(&subscriber->link);
	pthread_mutex_unlock(&cluster->subscribers_lock);
}

struct cluster_lease cluster_lease(struct cluster *cluster)
{
	pthread_mutex_lock(&cluster->lock);

	struct cluster_lease lease = cluster->lease;

	pthread_mutex_unlock(&cluster->lock);
	return lease;
}

bool cluster_is_joined(struct cluster *cluster, struct error *reason)
{
	pthread_mutex_lock(&cluster->lock);

	bool held = clock_monotonic_ms() < cluster->lease.held_until_ms;

	if (!held && reason)
		error_format(reason, "%s",
			     *cluster->problem.text ? cluster->problem.text
						    : "etcd has not answered");
	pthread_mutex_unlock(&cluster->lock);
	return held;
}

bool cluster_has_taken_over(const struct cluster *cluster)
{
	return cluster->has_taken_over;
}
