/* A feed's life, and what it does whatever its source is. */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "cluster/handover.h"
#include "purge/feed/outage/outage.h"

#define START_WAIT_MS 2000

/* Followers' leases run out without an event. */
#define REPORT_CHECK_MS 100

bool feed_pause(struct feed *feed, int64_t duration_ms)
{
	int64_t deadline_ms = clock_monotonic_ms() + duration_ms;

	pthread_mutex_lock(&feed->lock);
	while (!feed->stopping && thread_wait_until(&feed->changed, &feed->lock, deadline_ms))
		continue;

	bool running = !feed->stopping;

	pthread_mutex_unlock(&feed->lock);
	return running;
}

static void vouch_locked(struct feed *feed, int64_t until_ms, int64_t staleness_ms)
{
	feed->current_until_ms = until_ms;
	purge_log_vouch(feed->purges, until_ms, until_ms + staleness_ms);
	pthread_cond_broadcast(&feed->changed);
}

void feed_extend_locked(struct feed *feed, int64_t until_ms)
{
	if (until_ms > feed->current_until_ms)
		vouch_locked(feed, until_ms, feed->config->feed->max_staleness_ms);
}

void feed_vouch(struct feed *feed, int64_t until_ms)
{
	pthread_mutex_lock(&feed->lock);

	bool recovered = feed->trouble.text[0];

	feed->trouble.text[0] = '\0';
	feed->leased_until_ms = MAX(feed->leased_until_ms, until_ms);
	feed_extend_locked(feed, until_ms);
	pthread_mutex_unlock(&feed->lock);
	if (recovered)
		log_line("following the purges of %s again", feed->source->name);
}

void feed_note_trouble(struct feed *feed, const struct error *trouble)
{
	pthread_mutex_lock(&feed->lock);

	bool is_news = !feed->trouble.text[0] && !feed->stopping;

	feed->trouble = *trouble;
	if (!feed->current_until_ms)
		vouch_locked(feed, 1, 0);
	pthread_mutex_unlock(&feed->lock);
	if (is_news)
		log_line("cannot follow the purges of %s, and without a lease%s every hit is "
			 "revalidated: %s",
			 feed->source->name, feed->outage ? " or a majority of the members" : "",
			 trouble->text);
}

void feed_report_now(struct feed *feed)
{
	pthread_mutex_lock(&feed->lock);
	feed->report_due = true;
	pthread_cond_broadcast(&feed->changed);
	pthread_mutex_unlock(&feed->lock);
}

void feed_expect_strangers(struct feed *feed, int64_t duration_ms)
{
	pthread_mutex_lock(&feed->lock);
	feed->strangers_until_ms =
		MAX(feed->strangers_until_ms, clock_monotonic_ms() + duration_ms);
	pthread_mutex_unlock(&feed->lock);
}

struct feed_status feed_status(struct feed *feed)
{
	struct feed_status status = { .source = feed->source ? feed->source->name : NULL };

	pthread_mutex_lock(&feed->lock);
	status.trouble = feed->trouble;
	status.follower_count = feed->stream_count;
	if (feed->outage) {
		int64_t now_ms = clock_monotonic_ms();

		status.is_confirmed =
			now_ms >= feed->leased_until_ms && now_ms < feed->current_until_ms;
		status.seat_left_ms = MAX(feed->outage->terms_until_ms - now_ms, 0);
		memcpy(status.old_member, feed->outage->old_member, sizeof(status.old_member));
	}
	pthread_mutex_unlock(&feed->lock);
	return status;
}

bool feed_lacks_zone(struct feed *feed, struct slice zone)
{
	pthread_mutex_lock(&feed->lock);

	bool lacks =
		feed->parent_zones && !json_object_getn(feed->parent_zones, zone.data, zone.length);

	pthread_mutex_unlock(&feed->lock);
	return lacks;
}

static void take_applied(struct purge_link *link, const struct purge_record *records, size_t count)
{
	struct feed *feed = CONTAINER_OF(link, struct feed, link);

	pthread_mutex_lock(&feed->lock);
	feed_relay_locked(feed, records, count);
	feed->position = records[count - 1].position;
	feed->report_changed = true;
	pthread_cond_broadcast(&feed->changed);
	pthread_mutex_unlock(&feed->lock);
}

static bool await_position(struct feed *feed, const struct purge_position *position)
{
	int64_t deadline_ms = clock_monotonic_ms() + feed->source->patience_ms;
	bool reached;

	pthread_mutex_lock(&feed->lock);
	while (!(reached = purge_position_covers(&feed->position, position)) && !feed->stopping &&
	       thread_wait_until(&feed->changed, &feed->lock, deadline_ms))
		continue;
	pthread_mutex_unlock(&feed->lock);
	return reached;
}

static struct slice first_piece(struct slice rules)
{
	const char *end = memrchr(rules.data, '\n', MIN(rules.length, FEED_PIECE_BYTES));

	assert(end);
	return slice_make(rules.data, (size_t)(end + 1 - rules.data));
}

static enum purge_result append(struct purge_link *link, struct slice rules,
				struct purge_position *position, struct error *error)
{
	struct feed *feed = CONTAINER_OF(link, struct feed, link);
	struct feed_source *source = feed->source;
	enum purge_result result = PURGE_DONE;
	struct slice rest = rules;
	struct error cause;

	while (rest.length) {
		struct slice piece = first_piece(rest);

		result = source->append(source, piece, position, &cause);
		if (result != PURGE_DONE)
			break;
		rest = slice_skip(rest, piece.length);
	}
	if (result == PURGE_DONE && await_position(feed, position))
		return PURGE_DONE;
	if (result == PURGE_DONE) {
		error_format(error, "%s has the purge, but it is not in force on this node yet",
			     source->name);
	} else if (result == PURGE_UNCERTAIN || rest.length < rules.length) {
		error_format(error, "it is unknown whether %s took the purge, so repeat it: %s",
			     source->name, cause.text);
	} else {
		error_format(error, "nothing was purged, since %s did not take it: %s",
			     source->name, cause.text);
		return result;
	}
	return PURGE_UNCERTAIN;
}

static void *run_follower(void *argument)
{
	struct feed *feed = argument;

	feed->source->follow(feed->source);
	return NULL;
}

static void *run_reporter(void *argument)
{
	struct feed *feed = argument;
	struct buffer sent = { 0 };
	int64_t due_ms = 0;

	pthread_mutex_lock(&feed->lock);
	while (!feed->stopping) {
		int64_t now_ms = clock_monotonic_ms();
		bool due = feed->report_due || now_ms >= due_ms;
		struct buffer report = { 0 };

		feed->report_due = feed->report_changed = false;
		feed_write_report_locked(feed, &report);
		pthread_mutex_unlock(&feed->lock);
		if (!report.failed &&
		    (due || !slice_equal(buffer_slice(&report), buffer_slice(&sent))))
			due_ms = now_ms + feed->source->report(feed->source, buffer_slice(&report));
		buffer_release(&sent);
		sent = report;
		pthread_mutex_lock(&feed->lock);
		while (!feed->stopping && !feed->report_due && !feed->report_changed &&
		       thread_wait_until(&feed->changed, &feed->lock, now_ms + REPORT_CHECK_MS))
			continue;
	}
	pthread_mutex_unlock(&feed->lock);
	buffer_release(&sent);
	return NULL;
}

static void choose_name(struct feed *feed)
{
	const struct config *config = feed->config;
	const char *name = config->feed->name ?: config->cluster ? config->cluster->node : NULL;

	if (name) {
		(void)snprintf(feed->name, sizeof(feed->name), "%s", name);
		return;
	}
	(void)gethostname(feed->name, sizeof(feed->name) - 1);
	for (char *c = feed->name; *c; c++)
		*c = ascii_lower(*c);
	if (!cluster_name_is_valid(slice_from_string(feed->name)))
		(void)snprintf(feed->name, sizeof(feed->name), "unnamed");
}

static bool open_source(struct feed *feed, const struct config_flags *flags, struct error *error)
{
	if (feed->config->feed->parent)
		feed->source = feed_parent_create(feed, flags, error);
	else if (feed->cluster)
		feed->source = feed_etcd_create(feed, error);
	else
		return true;
	feed->link.append = append;
	feed->current_until_ms = 0;
	return feed->source;
}

static bool prepare_for_others(struct feed *feed)
{
	const struct config_feed *settings = feed->config->feed;
	bool follows_etcd = feed->cluster && !settings->parent;
	size_t divisor = settings->serve_feed ? 1 : FEED_RING_PEERS_DIVISOR;

	if (!settings->serve_feed && !follows_etcd)
		return true;
	feed->ring.records = calloc(FEED_RING_RECORDS, sizeof(struct purge_record *));
	feed->ring.max_count = FEED_RING_RECORDS / divisor;
	feed->ring.max_bytes = FEED_RING_BYTES / divisor;
	if (follows_etcd && (feed->outage = calloc(1, sizeof(*feed->outage))))
		feed->outage->feed = feed;
	return feed->ring.records && (feed->outage || !follows_etcd);
}

struct feed *feed_create(const struct config *config, struct cluster *cluster,
			 const struct config_flags *flags, struct error *error)
{
	struct feed *feed = malloc(sizeof(*feed));

	if (!feed) {
		error_format(error, "out of memory");
		return NULL;
	}
	*feed = (struct feed){
		.config = config,
		.cluster = cluster,
		.link.applied = take_applied,
		.apply_lock = PTHREAD_MUTEX_INITIALIZER,
		.lock = PTHREAD_MUTEX_INITIALIZER,
		.changed = PTHREAD_COND_INITIALIZER,
		.current_until_ms = INT64_MAX,
	};
	list_init(&feed->streams);
	list_init(&feed->followers);
	choose_name(feed);
	if (config->feed->serve_feed && !config->admin.listen.count)
		error_format(error, "purge.serve_feed needs an admin listener; add \"admin\"");
	else if (!prepare_for_others(feed))
		error_format(error, "out of memory");
	else if (open_source(feed, flags, error))
		return feed;
	feed_destroy(feed);
	return NULL;
}

bool feed_attach(struct feed *feed, struct purge_log *purges, struct error *error)
{
	if (!purge_log_link(purges, &feed->link, error))
		return false;
	feed->purges = purges;
	feed->position = purge_log_position(purges);
	feed_expect_earlier_leases(feed);
	return true;
}

void feed_expect_earlier_leases(struct feed *feed)
{
	if (feed->config->feed->serve_feed)
		feed_expect_strangers(feed, feed->config->feed->feed_lease_ms);
}

bool feed_start(struct feed *feed, struct error *error)
{
	int64_t deadline_ms = clock_monotonic_ms() + START_WAIT_MS;

	if (!feed->source)
		return true;
	feed->surveyor = offload_create(1, error);
	feed->has_follower = feed->surveyor && thread_start(&feed->follower, "purge-follow",
							    run_follower, feed, error);
	feed->has_reporter = feed->has_follower && thread_start(&feed->reporter, "purge-report",
								run_reporter, feed, error);
	if (!feed->has_reporter)
		return false;
	if (feed->outage) {
		feed->outage->has_asker = thread_start(&feed->outage->asker, "purge-confirm",
						       outage_ask, feed->outage, error);
		if (!feed->outage->has_asker)
			return false;
	}
	pthread_mutex_lock(&feed->lock);
	while (!feed->current_until_ms &&
	       thread_wait_until(&feed->changed, &feed->lock, deadline_ms))
		continue;
	pthread_mutex_unlock(&feed->lock);
	return true;
}

/* Until when this node's place in etcd is all that makes a purge wait for some follower. */
static int64_t needed_until_locked(struct feed *feed)
{
	/* A parent goes on counting this node until its lease runs out, but etcd will not. */
	if (feed->config->feed->parent || cluster_is_shared())
		return 0;

	bool has_taken_over = cluster_has_taken_over(feed->cluster) || feed->has_taken_seat_over;

	return MAX(feed_granted_until_locked(feed), has_taken_over ? feed->strangers_until_ms : 0);
}

void feed_stop(struct feed *feed)
{
	if (!feed->has_follower)
		return;
	pthread_mutex_lock(&feed->lock);

	int64_t until_ms = needed_until_locked(feed);

	while (thread_wait_until(&feed->changed, &feed->lock, until_ms))
		continue;
	feed->stopping = true;
	pthread_cond_broadcast(&feed->changed);
	pthread_mutex_unlock(&feed->lock);
	feed->source->cancel(feed->source);
	pthread_join(feed->follower, NULL);
	if (feed->has_reporter)
		pthread_join(feed->reporter, NULL);
	feed->has_follower = feed->has_reporter = false;
	if (feed->outage && feed->outage->has_asker)
		pthread_join(feed->outage->asker, NULL);
	purge_log_vouch(feed->purges, 1, 1);
	/* The seat's key may be under the lease of either process of an upgrade. */
	if (feed->outage && !cluster_is_shared())
		outage_give_up_seat(feed->outage);
}

void feed_destroy(struct feed *feed)
{
	if (!feed)
		return;
	feed_stop(feed);
	if (feed->purges)
		purge_log_unlink(feed->purges);
	if (feed->surveyor)
		offload_destroy(feed->surveyor);
	if (feed->source)
		feed->source->destroy(feed->source);
	if (feed->outage)
		free(feed->outage->watches);
	free(feed->outage);
	feed_release_followers(feed);
	buffer_release(&feed->surveyed.report);
	json_decref(feed->parent_zones);
	free(feed);
}
