/* The members' reports in etcd, and the compaction of the history that they leave. */
#include <stdio.h>

#include "base/clock.h"
#include "base/log.h"
#include "purge/feed/etcd.h"

#define REPORTS_PREFIX "purges/reports/"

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
	struct etcd_log_text key;
	struct etcd_result result;
	struct error error;

	(void)snprintf(key.data, sizeof(key.data), REPORTS_PREFIX "%s",
		       cluster_settings(cluster)->node);
	buffer_printf(&value, ETCD_LOG_VERSION "\n%.*s", SLICE_PRINT(readers));

	struct etcd_operation put = { ETCD_PUT, slice_from_string(key.data),
				      .value = buffer_slice(&value),
				      .lease = cluster_lease(cluster).id };
	bool sent = put.lease && !value.failed && etcd_run(self->etcd, &put, &result, &error);

	buffer_release(&value);
	if (!sent)
		return RETRY_MS;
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
		    slice_starts_with(entry->key, SLICE(REPORTS_PREFIX)) &&
		    slice_starts_with(entry->value, SLICE(ETCD_LOG_VERSION "\n")))
			return slice_skip(entry->value, SLICE(ETCD_LOG_VERSION "\n").length);
	}
	return SLICE("");
}

bool feed_etcd_survey(struct feed_source *source, struct buffer *readers, struct error *error)
{
	const struct slice members = SLICE(CLUSTER_MEMBERS_PREFIX);
	const struct etcd_operation reads[] = {
		{ .key = members, .prefix = true, .keys_only = true },
		{ .key = SLICE(REPORTS_PREFIX), .prefix = true },
	};
	struct etcd_transaction both = { .then = reads, .then_count = ARRAY_LENGTH(reads) };
	struct etcd_result result;

	if (!etcd_transact(etcd_source(source)->etcd, &both, &result, error))
		return false;
	for (size_t i = 0; i < result.entry_count; i++) {
		const struct etcd_entry *member = &result.entries[i];

		if (!slice_starts_with(member->key, members))
			break;

		struct slice found = find_report(&result, member);

		if (found.length)
			buffer_append(readers, found);
		else
			feed_append_reader(readers, &(struct purge_position){ 0 },
					   slice_skip(member->key, members.length));
	}
	etcd_result_release(&result);
	return true;
}
