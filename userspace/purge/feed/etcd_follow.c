/*
 * Applying the purge log in etcd. The watch only makes purges arrive early. What a node vouches on
 * is a read of the head, since a watch cannot tell silence from a partition, nor always this etcd
 * from a restored one.
 */
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "purge/feed/etcd.h"

#define PAGE_NUMBERS 2048
#define CHECKS_PER_LEASE 8
#define RETRY_MS 200
#define MEMBERS_POLL_MS 50

enum progress {
	CAUGHT_UP,
	BEHIND, /* read again */
	FAILED,
};

/* Applies the entries that go on from this node's position; BEHIND if any does not. */
static enum progress apply_entries(struct etcd_source *self, const struct etcd_entry *entries,
				   size_t entry_count, struct error *error)
{
	struct purge_record *records = calloc(entry_count + 1, sizeof(*records));
	struct purge_position position = purge_log_position(self->feed->purges);
	enum progress progress = CAUGHT_UP;
	size_t count = 0;

	for (size_t i = 0; records && i < entry_count && progress == CAUGHT_UP; i++) {
		struct purge_record *record = &records[count];

		if (entries[i].deleted)
			continue;

		bool readable = etcd_log_parse_record(record, entries[i].value);

		if (readable && purge_position_equal(&record->previous, &position))
			position = records[count++].position;
		else if (!readable || !purge_position_covers(&position, &record->position))
			progress = BEHIND;
	}
	if (!records)
		error_format(error, "out of memory");
	if (!records || !purge_log_apply(self->feed->purges, records, count, error))
		progress = FAILED;
	free(records);
	/* Peers are not to vouch for a node that knows of a purge which it could not apply. */
	if (progress == FAILED && self->feed->outage)
		outage_disarm(self->feed->outage);
	return progress;
}

/*
 * If etcd's log still reaches back to this node's place, but without its record, then etcd was
 * rolled back, and has lost purges that nodes which were away never saw. A new log makes all of
 * them purge everything.
 */
static enum progress cross_gap(struct etcd_source *self, const struct purge_position *own,
			       const struct purge_position *head, struct error *error)
{
	struct etcd_log_text end;
	struct etcd_operation earlier = { .key = SLICE(ETCD_LOG_PREFIX),
					  .end = etcd_log_key(&end, own->sequence + 1),
					  .count_only = true };
	struct etcd_result result;

	if (head->log == own->log) {
		if (!etcd_run(self->etcd, &earlier, &result, error))
			return FAILED;

		bool rolled_back = result.count || head->sequence <= own->sequence;

		etcd_result_release(&result);
		if (rolled_back) {
			log_line("etcd has lost or changed purges; starting a new purge log");
			return etcd_log_start(self, head, error) ? BEHIND : FAILED;
		}
	} else if (purge_log_standing(self->feed->purges) != PURGE_CATCHING_UP && self->lease_id) {
		/* Nodes that have yet to notice hold leases from the etcd that was. */
		feed_expect_strangers(self->feed, self->feed->config->cluster->lease_ms);
	}
	return purge_log_apply(self->feed->purges, &(struct purge_record){ .position = *head }, 1,
			       error)
		       ? CAUGHT_UP
		       : FAILED;
}

static enum progress take_page(struct etcd_source *self, const struct etcd_result *page,
			       struct error *error)
{
	struct purge_position before = purge_log_position(self->feed->purges), head;

	if (!etcd_log_has_head(page))
		return etcd_log_start(self, NULL, error) ? BEHIND : FAILED;
	if (!etcd_log_parse_head(&head, page->entries[0].value, error) ||
	    apply_entries(self, page->entries + 1, page->entry_count - 1, error) == FAILED)
		return FAILED;

	struct purge_position after = purge_log_position(self->feed->purges);

	if (purge_position_equal(&after, &head))
		return CAUGHT_UP;
	return purge_position_equal(&after, &before) ? cross_gap(self, &after, &head, error)
						     : BEHIND;
}

static enum progress read_page(struct etcd_source *self, struct error *error)
{
	struct feed *feed = self->feed;
	uint64_t sequence = purge_log_position(feed->purges).sequence;
	struct etcd_log_text first, end;
	const struct etcd_operation reads[] = {
		{ .key = ETCD_LOG_HEAD },
		{ .key = etcd_log_key(&first, sequence),
		  .end = etcd_log_key(&end, sequence + PAGE_NUMBERS) },
	};
	struct etcd_transaction both = { .then = reads, .then_count = ARRAY_LENGTH(reads) };
	struct etcd_result page;

	if (!etcd_transact(self->etcd, &both, &page, error))
		return FAILED;
	pthread_mutex_lock(&feed->apply_lock);

	/* If a peer has brought this node further meanwhile, the page would look like a gap. */
	enum progress progress = purge_log_position(feed->purges).sequence == sequence
					 ? take_page(self, &page, error)
					 : BEHIND;

	pthread_mutex_unlock(&feed->apply_lock);
	if (progress != FAILED && self->watch_is_suspect) {
		etcd_watch_close(self->watch);
		self->watch = NULL;
	}
	if (progress == CAUGHT_UP && !self->watch) {
		self->watch = etcd_watch_open(self->etcd, SLICE(ETCD_LOG_PREFIX), &page);
		self->watch_is_suspect = false;
	}
	etcd_result_release(&page);
	return progress;
}

/* Whoever waits for a purge that the read misses finds this node registered, and waits for it. */
static bool check(struct etcd_source *self, struct error *error)
{
	struct feed *feed = self->feed;
	struct cluster_lease lease = cluster_lease(feed->cluster);
	uint64_t log = purge_log_position(feed->purges).log;
	enum progress progress;

	if (feed->outage)
		outage_keep_seat(feed->outage, self->etcd, lease);
	do
		progress = read_page(self, error);
	while (progress == BEHIND);
	if (progress == FAILED)
		return false;
	self->watch_is_suspect |= log != purge_log_position(feed->purges).log;
	if (lease.id && lease.id != self->lease_id) {
		self->lease_id = lease.id;
		feed_report_now(feed);
	}
	if (!lease.id || lease.held_until_ms <= clock_monotonic_ms())
		return error_set(error, "this node is not a registered member");
	if (feed->outage)
		outage_arm(feed->outage);
	feed_vouch(feed, lease.held_until_ms);
	return true;
}

/* Returns early if the watch or a change of members shows that a check is needed. */
static void watch_until(struct etcd_source *self, int64_t deadline_ms)
{
	struct feed *feed = self->feed;
	enum etcd_watch_outcome outcome = ETCD_WATCH_EVENTS;
	enum progress progress = CAUGHT_UP;
	struct etcd_result result;
	struct error error;

	while (progress == CAUGHT_UP && clock_monotonic_ms() < deadline_ms &&
	       !(feed->outage && outage_seat_is_outdated(feed->outage))) {
		int64_t left_ms = deadline_ms - clock_monotonic_ms();

		outcome = etcd_watch_next(self->watch,
					  feed->outage ? MIN(left_ms, MEMBERS_POLL_MS) : left_ms,
					  &result, &error);
		if (outcome == ETCD_WATCH_IDLE && feed->outage)
			continue;
		if (outcome != ETCD_WATCH_EVENTS)
			break;
		pthread_mutex_lock(&feed->apply_lock);
		progress = apply_entries(self, result.entries, result.entry_count, &error);
		pthread_mutex_unlock(&feed->apply_lock);
		etcd_result_release(&result);
	}
	if (outcome == ETCD_WATCH_COMPACTED || outcome == ETCD_WATCH_REPLACED)
		self->watch_is_suspect = true;
}

void feed_etcd_follow(struct feed_source *source)
{
	struct etcd_source *self = etcd_source(source);
	int64_t interval_ms = MIN(self->feed->config->cluster->lease_ms / CHECKS_PER_LEASE, 1000);
	int64_t pause_ms;

	do {
		struct error error;
		bool checked = check(self, &error);

		pause_ms = checked && self->watch ? 0 : RETRY_MS;
		if (!checked)
			feed_note_trouble(self->feed, &error);
		else if (self->watch)
			watch_until(self, clock_monotonic_ms() + interval_ms);
	} while (feed_pause(self->feed, pause_ms));
}
