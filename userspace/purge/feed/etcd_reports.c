/* The members' reports in etcd, and the compaction of the history that they leave. */
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "purge/feed/etcd.h"

#define RETRY_MS 200
#define REPORT_REPEAT_MS 5000
#define REPORT_PAUSE_MS_PER_MEMBER 2
#define COMPACTION_INTERVAL_MS (INT64_C(5) * 60 * 1000)

/* Lagging by one checkpoint lets a watch that was interrupted resume. */
static void compact_history(struct etcd_source *self, int64_t revision)
{
	uint64_t sequence = purge_log_position(self->feed->purges).sequence;
	int64_t now_ms = clock_monotonic_ms();
	struct error error;

	if (self->checkpoint.revision && self->checkpoint.revision < revision) {
		if (now_ms - self->checkpoint.time_ms < COMPACTION_INTERVAL_MS &&
		    sequence - self->checkpoint.sequence < self->feed->config->feed->history / 8)
			return;
		if (!etcd_compact(self->etcd, self->checkpoint.revision, &error))
			log_throttled("cannot compact etcd's history: %s", error.text);
	}
	self->checkpoint.revision = revision;
	self->checkpoint.time_ms = now_ms;
	self->checkpoint.sequence = sequence;
}

int64_t feed_etcd_report(struct feed_source *source, struct slice readers)
{
	struct etcd_source *self = etcd_source(source);
	struct cluster *cluster = self->feed->cluster;
	struct buffer value = { 0 };
	struct etcd_log_text key, mark;
	struct etcd_result result;
	struct error error;

	(void)snprintf(key.data, sizeof(key.data), ETCD_REPORTS_PREFIX "%s",
		       cluster_settings(cluster)->node);
	(void)snprintf(mark.data, sizeof(mark.data), OUTAGE_AWARE_PREFIX "%s",
		       cluster_settings(cluster)->node);
	buffer_printf(&value, ETCD_LOG_VERSION "\n%.*s", SLICE_PRINT(readers));

	int64_t lease = cluster_lease(cluster).id;
	const struct etcd_operation puts[] = {
		{ ETCD_PUT, slice_from_string(key.data), .value = buffer_slice(&value),
		  .lease = lease },
		{ ETCD_PUT, slice_from_string(mark.data), .value = SLICE(ETCD_LOG_VERSION),
		  .lease = lease },
	};
	const struct etcd_transaction write = { .then = puts,
						.then_count =
							lease == self->reported_lease ? 1 : 2 };
	bool sent = lease && !value.failed && etcd_transact(self->etcd, &write, &result, &error);

	buffer_release(&value);
	if (!sent)
		return RETRY_MS;
	self->reported_lease = lease;
	compact_history(self, result.revision);
	etcd_result_release(&result);

	/* However many members there are, their reports add up to the same load. */
	struct cluster_view *view = cluster_hold_view(cluster);

	feed_pause(self->feed, (int64_t)view->member_count * REPORT_PAUSE_MS_PER_MEMBER);
	cluster_view_drop(view);
	return REPORT_REPEAT_MS;
}

/* Empty unless the member has reported under its present lease. */
static struct slice find_report(const struct etcd_result *result, const struct etcd_entry *member)
{
	for (size_t i = 0; i < result->entry_count; i++) {
		const struct etcd_entry *entry = &result->entries[i];

		if (entry->lease == member->lease &&
		    slice_starts_with(entry->key, SLICE(ETCD_REPORTS_PREFIX)) &&
		    slice_starts_with(entry->value, SLICE(ETCD_LOG_VERSION "\n")))
			return slice_skip(entry->value, SLICE(ETCD_LOG_VERSION "\n").length);
	}
	return SLICE("");
}

static size_t count_prefixed(const struct etcd_entry *entries, size_t count, struct slice prefix)
{
	size_t found = 0;

	while (found < count && slice_starts_with(entries[found].key, prefix))
		found++;
	return found;
}

/* The result has the seats, then the members, then the reports. */
static bool read_survey(struct feed *feed, const struct etcd_result *result, struct buffer *readers)
{
	const struct slice prefix = SLICE(CLUSTER_MEMBERS_PREFIX);
	size_t seat_count =
		count_prefixed(result->entries, result->entry_count, SLICE(SEAT_PREFIX));
	size_t count = count_prefixed(result->entries, result->entry_count, prefix) - seat_count;
	struct outage_reader *members = calloc(count + 1, sizeof(*members));

	if (!members)
		return false;
	for (size_t i = 0; i < count; i++) {
		const struct etcd_entry *entry = &result->entries[seat_count + i];
		struct slice found = find_report(result, entry), alias;

		members[i].name = slice_skip(entry->key, prefix.length);
		if (!found.length) {
			feed_append_reader(readers, &members[i].position, members[i].name);
			continue;
		}
		buffer_append(readers, found);
		/* A report begins with the node itself. */
		feed_next_reader(&found, &members[i].position, &alias);
	}
	if (feed->outage)
		outage_survey(feed->outage, result->entries, seat_count, members, count, readers);
	free(members);
	return true;
}

bool feed_etcd_survey(struct feed_source *source, struct buffer *readers, struct error *error)
{
	const struct etcd_operation reads[] = {
		{ .key = SLICE(SEAT_PREFIX), .prefix = true },
		{ .key = CLUSTER_MEMBERS_START, .end = CLUSTER_MEMBERS_END, .keys_only = true },
		{ .key = SLICE(ETCD_REPORTS_PREFIX), .prefix = true },
	};
	struct etcd_transaction all = { .then = reads, .then_count = ARRAY_LENGTH(reads) };
	struct etcd_source *self = etcd_source(source);
	struct etcd_result result;

	if (!etcd_transact(self->etcd, &all, &result, error))
		return false;

	bool read = read_survey(self->feed, &result, readers) || error_set(error, "out of memory");

	etcd_result_release(&result);
	return read;
}
