/*
 * The purge log in etcd:
 *
 *	purges/head		"1 POSITION"
 *	purges/log/SEQUENCE	"1 PREVIOUS POSITION", then the rules; named after PREVIOUS
 *	purges/reports/NODE	"1", then its report; under the member's lease
 *
 * The watch only makes purges arrive early. What a node vouches on is a read of the head, since a
 * watch cannot tell silence from a partition, nor always this etcd from a restored one.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/random.h"
#include "cluster/feed_private.h"

#define VERSION "1"
#define HEAD_KEY SLICE("purges/head")
#define LOG_PREFIX "purges/log/"
#define REPORTS_PREFIX "purges/reports/"

/* A record takes a number for each of its rules, or for each so many bytes if that is more. */
#define BYTES_PER_NUMBER 512
#define PAGE_NUMBERS 2048

#define CHECKS_PER_LEASE 8
#define RETRY_MS 200
#define REPORT_REPEAT_MS 5000
#define REPORT_PAUSE_MS_PER_MEMBER 2
#define COMPACTION_INTERVAL_MS (INT64_C(5) * 60 * 1000)

/* After this long without a write, the head is read first, so that a failure is a certain one. */
#define KNOWN_HEAD_MS 200

struct etcd_source {
	struct feed_source source;
	struct feed *feed;
	struct etcd *etcd;

	/* The follower's own. */
	struct etcd_watch *watch;
	bool watch_is_suspect; /* it may be at a revision that etcd no longer has */
	int64_t lease_id;

	/* The appender's own. */
	struct purge_position head;
	int64_t head_ms;

	/* The reporter's own: what etcd's history is compacted to next. */
	struct {
		int64_t revision, time_ms;
		uint64_t sequence;
	} checkpoint;
};

struct short_text {
	char data[96];
};

static struct etcd_source *etcd_source(struct feed_source *source)
{
	return CONTAINER_OF(source, struct etcd_source, source);
}

static struct slice log_key(struct short_text *key, uint64_t sequence)
{
	(void)snprintf(key->data, sizeof(key->data), LOG_PREFIX "%016" PRIx64, sequence);
	return slice_from_string(key->data);
}

static struct slice head_value(struct short_text *value, const struct purge_position *head)
{
	(void)snprintf(value->data, sizeof(value->data), VERSION " %s",
		       purge_position_format(head).text);
	return slice_from_string(value->data);
}

static bool parse_head(struct purge_position *head, struct slice value, struct error *error)
{
	return (slice_equal(slice_cut(&value, ' '), SLICE(VERSION)) &&
		purge_position_parse(head, value) && head->log) ||
	       error_set(error,
			 "the key purges/head is not one that this version of Ringside wrote");
}

static bool parse_record(struct purge_record *record, struct slice value)
{
	struct slice header = slice_cut(&value, '\n');

	record->rules = value;
	return slice_equal(slice_cut(&header, ' '), SLICE(VERSION)) &&
	       purge_position_parse(&record->previous, slice_cut(&header, ' ')) &&
	       purge_position_parse(&record->position, header) &&
	       record->position.log == record->previous.log &&
	       record->position.sequence > record->previous.sequence;
}

static bool has_head(const struct etcd_result *result)
{
	return result->entry_count && slice_equal(result->entries[0].key, HEAD_KEY);
}

/* Starts a new log in place of `old`, which is NULL for none, unless another node was quicker. */
static bool start_log(struct etcd_source *self, const struct purge_position *old,
		      struct error *error)
{
	struct purge_position head = { .log = random_u64() | 1 };
	struct short_text old_value, value;
	struct etcd_condition condition = { .key = HEAD_KEY, .target = ETCD_VERSION };
	const struct etcd_operation operations[] = {
		{ .verb = ETCD_PUT, .key = HEAD_KEY, .value = head_value(&value, &head) },
		{ .verb = ETCD_DELETE, .key = SLICE(LOG_PREFIX), .prefix = true },
	};

	if (old) {
		condition.target = ETCD_VALUE;
		condition.value = head_value(&old_value, old);
	}
	return etcd_transact(self->etcd,
			     &(struct etcd_transaction){ &condition, 1, operations,
							 .then_count = ARRAY_LENGTH(operations) },
			     NULL, error);
}

/* ---- Following ---- */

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

		bool readable = parse_record(record, entries[i].value);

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
	struct short_text end;
	struct etcd_operation earlier = { .key = SLICE(LOG_PREFIX),
					  .end = log_key(&end, own->sequence + 1),
					  .count_only = true };
	struct etcd_result result;

	if (head->log == own->log) {
		if (!etcd_run(self->etcd, &earlier, &result, error))
			return FAILED;

		bool rolled_back = result.count || head->sequence <= own->sequence;

		etcd_result_release(&result);
		if (rolled_back) {
			log_line("etcd has lost or changed purges; starting a new purge log");
			return start_log(self, head, error) ? BEHIND : FAILED;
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

	if (!has_head(page))
		return start_log(self, NULL, error) ? BEHIND : FAILED;
	if (!parse_head(&head, page->entries[0].value, error) ||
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
	uint64_t sequence = purge_log_position(self->feed->purges).sequence;
	struct short_text first, end;
	const struct etcd_operation reads[] = {
		{ .key = HEAD_KEY },
		{ .key = log_key(&first, sequence), .end = log_key(&end, sequence + PAGE_NUMBERS) },
	};
	struct etcd_transaction both = { .then = reads, .then_count = ARRAY_LENGTH(reads) };
	struct etcd_result page;

	if (!etcd_transact(self->etcd, &both, &page, error))
		return FAILED;

	enum progress progress = take_page(self, &page, error);

	if (progress != FAILED && self->watch_is_suspect) {
		etcd_watch_close(self->watch);
		self->watch = NULL;
	}
	if (progress == CAUGHT_UP && !self->watch) {
		self->watch = etcd_watch_open(self->etcd, SLICE(LOG_PREFIX), &page);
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
	feed_vouch(feed, lease.held_until_ms);
	return true;
}

/* Returns early if the watch shows that a check is needed. */
static void watch_until(struct etcd_source *self, int64_t deadline_ms)
{
	enum etcd_watch_outcome outcome = ETCD_WATCH_EVENTS;
	enum progress progress = CAUGHT_UP;
	struct etcd_result result;
	struct error error;

	while (progress == CAUGHT_UP && clock_monotonic_ms() < deadline_ms) {
		outcome = etcd_watch_next(self->watch, deadline_ms - clock_monotonic_ms(), &result,
					  &error);
		if (outcome != ETCD_WATCH_EVENTS)
			break;
		progress = apply_entries(self, result.entries, result.entry_count, &error);
		etcd_result_release(&result);
	}
	if (outcome == ETCD_WATCH_COMPACTED || outcome == ETCD_WATCH_REPLACED)
		self->watch_is_suspect = true;
}

static void follow(struct feed_source *source)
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

/* ---- Appending ---- */

static bool read_head(struct etcd_source *self, struct error *error)
{
	struct etcd_result result;

	if (!etcd_run(self->etcd, &(struct etcd_operation){ .key = HEAD_KEY }, &result, error))
		return false;

	bool found = has_head(&result) ? parse_head(&self->head, result.entries[0].value, error)
				       : error_set(error, "it has no purge log yet");

	etcd_result_release(&result);
	return found;
}

/* Adds the record if it goes on from the head, and otherwise reads the head. */
static bool write_record(struct etcd_source *self, const struct purge_record *record,
			 struct etcd_result *result, struct error *error)
{
	uint64_t history = self->feed->config->purge.history, stride = history / 8;
	uint64_t from = record->previous.sequence, to = record->position.sequence;
	struct short_text old_head, new_head, key, kept;
	struct buffer value = { 0 };

	buffer_printf(&value, VERSION " %s %s\n", purge_position_format(&record->previous).text,
		      purge_position_format(&record->position).text);
	buffer_append(&value, record->rules);

	const struct etcd_operation writes[] = {
		{ ETCD_PUT, HEAD_KEY, .value = head_value(&new_head, &record->position) },
		{ ETCD_PUT, log_key(&key, from), .value = buffer_slice(&value) },
		{ ETCD_DELETE, SLICE(LOG_PREFIX), .end = log_key(&kept, from - history) },
	};
	bool trims = from > history && from / stride != to / stride;
	const struct etcd_transaction transaction = {
		.conditions = &(
			struct etcd_condition){ .key = HEAD_KEY,
						.target = ETCD_VALUE,
						.value = head_value(&old_head, &record->previous) },
		.condition_count = 1,
		.then = writes,
		.then_count = ARRAY_LENGTH(writes) - !trims,
		.otherwise = &(struct etcd_operation){ .key = HEAD_KEY },
		.otherwise_count = 1,
	};
	bool ran = value.failed ? error_set(error, "out of memory")
				: etcd_transact(self->etcd, &transaction, result, error);

	buffer_release(&value);
	return ran;
}

static enum purge_result append(struct feed_source *source, struct slice rules,
				struct purge_position *position, struct error *error)
{
	struct etcd_source *self = etcd_source(source);
	uint64_t numbers = MAX(purge_count_lines(rules), rules.length / BYTES_PER_NUMBER);
	int64_t deadline_ms = clock_monotonic_ms() + source->patience_ms;
	bool written = false;

	if (clock_monotonic_ms() - self->head_ms > KNOWN_HEAD_MS && !read_head(self, error))
		return PURGE_UNAVAILABLE;
	while (!written && clock_monotonic_ms() < deadline_ms) {
		struct purge_record record = { self->head, self->head, rules };
		struct etcd_result result;

		record.position.sequence += numbers;
		record.position.mark = random_u64();
		self->head_ms = 0;
		if (!write_record(self, &record, &result, error))
			return PURGE_UNCERTAIN;
		written = result.succeeded;
		*position = self->head = record.position;

		bool known = written || (has_head(&result) &&
					 parse_head(&self->head, result.entries[0].value, error));

		etcd_result_release(&result);
		if (!known)
			break;
		/* An endpoint that fell silent had taken it before the next was asked. */
		written |= purge_position_equal(&self->head, position);
		self->head_ms = clock_monotonic_ms();
	}
	if (!written)
		error_format(error, "the purge log keeps changing");
	return written ? PURGE_DONE : PURGE_UNCERTAIN;
}

/* ---- Reporting ---- */

/* Lagging by one checkpoint lets a watch that was interrupted resume. */
static void compact_history(struct etcd_source *self, int64_t revision)
{
	uint64_t sequence = purge_log_position(self->feed->purges).sequence;
	int64_t now_ms = clock_monotonic_ms();
	struct error error;

	if (self->checkpoint.revision && self->checkpoint.revision < revision) {
		if (now_ms - self->checkpoint.time_ms < COMPACTION_INTERVAL_MS &&
		    sequence - self->checkpoint.sequence < self->feed->config->purge.history / 8)
			return;
		if (!etcd_compact(self->etcd, self->checkpoint.revision, &error))
			log_throttled("cannot compact etcd's history: %s", error.text);
	}
	self->checkpoint.revision = revision;
	self->checkpoint.time_ms = now_ms;
	self->checkpoint.sequence = sequence;
}

static int64_t report(struct feed_source *source, struct slice readers)
{
	struct etcd_source *self = etcd_source(source);
	struct cluster *cluster = self->feed->cluster;
	struct buffer value = { 0 };
	struct short_text key;
	struct etcd_result result;
	struct error error;

	(void)snprintf(key.data, sizeof(key.data), REPORTS_PREFIX "%s",
		       cluster_settings(cluster)->node);
	buffer_printf(&value, VERSION "\n%.*s", SLICE_PRINT(readers));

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
		    slice_starts_with(entry->value, SLICE(VERSION "\n")))
			return slice_skip(entry->value, SLICE(VERSION "\n").length);
	}
	return SLICE("");
}

static bool survey(struct feed_source *source, struct buffer *readers, struct error *error)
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

static void cancel(struct feed_source *source)
{
	etcd_cancel(etcd_source(source)->etcd);
}

static void destroy(struct feed_source *source)
{
	struct etcd_source *self = etcd_source(source);

	etcd_watch_close(self->watch);
	etcd_destroy(self->etcd);
	free(self);
}

struct feed_source *feed_etcd_create(struct feed *feed, struct error *error)
{
	const struct config_etcd *settings = &feed->config->cluster->etcd;
	struct etcd_source *self = malloc(sizeof(*self));

	if (!self) {
		error_format(error, "out of memory");
		return NULL;
	}
	*self = (struct etcd_source){
		.source = { "etcd", settings->timeout_ms * (int64_t)(settings->endpoints.count + 1),
			    follow, report, append, survey, cancel, destroy },
		.feed = feed,
		.etcd = cluster_connect(feed->cluster, error),
	};
	if (self->etcd)
		return &self->source;
	free(self);
	return NULL;
}
