/* The nodes that follow this one: the events that they are sent, their leases and their reports. */
#include <inttypes.h>
#include <stdlib.h>
#include <xxhash.h>

#include "base/clock.h"
#include "purge/feed/private.h"
#include "upgrade/inheritance.h"

#define READ_BYTES (64 * KIB)

/* How long a follower may be ahead, having come from a quicker node, before that is a gap. */
#define AHEAD_PATIENCE_MS 2000

/* A lease is counted here for longer than it was granted, in case the follower's clock is slow. */
#define DRIFT_DIVISOR 32

/* It outlasts its connection for as long as its lease runs. */
struct feed_follower {
	struct list link;
	struct feed_stream *stream; /* NULL while it is not connected */
	int64_t until_ms;
	struct buffer id, report;
};

static struct purge_record **ring_slot(const struct feed_ring *ring, size_t index)
{
	return &ring->records[(ring->first + index) % FEED_RING_RECORDS];
}

static void ring_drop_oldest(struct feed_ring *ring)
{
	struct purge_record *record = *ring_slot(ring, 0);

	ring->bytes -= record->rules.length;
	ring->first = (ring->first + 1) % FEED_RING_RECORDS;
	ring->count--;
	free(record);
}

static void ring_clear(struct feed_ring *ring)
{
	while (ring->count)
		ring_drop_oldest(ring);
}

static void ring_add(struct feed_ring *ring, const struct purge_record *record)
{
	size_t length = record->rules.length;
	struct purge_record *copy = record->previous.log ? malloc(sizeof(*copy) + length) : NULL;

	if (!copy) {
		ring_clear(ring);
		return;
	}
	*copy = *record;
	copy->rules.data = length ? memcpy(copy + 1, record->rules.data, length) : NULL;
	while (ring->count == ring->max_count ||
	       (ring->count && ring->bytes + length > ring->max_bytes))
		ring_drop_oldest(ring);
	*ring_slot(ring, ring->count++) = copy;
	ring->bytes += length;
}

const struct purge_record *feed_find_record_locked(const struct feed *feed, uint64_t sequence)
{
	const struct feed_ring *ring = &feed->ring;
	size_t low = 0, high = ring->count;

	while (low < high) {
		size_t middle = low + (high - low) / 2;

		if ((*ring_slot(ring, middle))->previous.sequence < sequence)
			low = middle + 1;
		else
			high = middle;
	}
	return low < ring->count ? *ring_slot(ring, low) : NULL;
}

void feed_relay_locked(struct feed *feed, const struct purge_record *records, size_t count)
{
	for (size_t i = 0; feed->ring.records && i < count; i++)
		ring_add(&feed->ring, &records[i]);
	list_for_each(link, &feed->streams)
		wakeup_send(&CONTAINER_OF(link, struct feed_stream, link)->wakeup);
}

/* A follower whose token gains a zone has missed that zone's purges, so its position is void. */
static struct purge_position as_seen_by(const struct feed_stream *stream,
					struct purge_position position)
{
	uint64_t seed = position.scope;

	for (size_t i = 0; i < stream->zones.count; i++)
		position.scope += XXH3_64bits_withSeed(stream->zones.items[i].data,
						       stream->zones.items[i].length, seed);
	return position;
}

static bool stands_at(const struct feed_stream *stream, const struct purge_position *position)
{
	struct purge_position seen = as_seen_by(stream, *position);

	return purge_position_equal(&stream->position, &seen);
}

static bool may_see(const struct feed_stream *stream, struct slice line)
{
	struct slice zone = purge_line_zone(line);

	for (size_t i = 0; i < stream->zones.count; i++)
		if (slice_equal(stream->zones.items[i], zone))
			return true;
	return !stream->zones.count;
}

static void send_record(struct feed_stream *stream, const struct purge_record *record,
			struct buffer *events)
{
	stream->position = as_seen_by(stream, record->position);
	stream->patience_end_ms = 0;
	buffer_printf(events, "event: %s\nid: %s\n", record->previous.log ? "purge" : "reset",
		      purge_position_format(&stream->position).text);

	size_t bare = buffer_length(events);

	for (struct slice rest = record->rules; rest.length;) {
		struct slice line = slice_cut(&rest, '\n');

		if (may_see(stream, line))
			buffer_printf(events, "data: %.*s\n", SLICE_PRINT(line));
	}
	buffer_append(events, buffer_length(events) == bare ? SLICE("data:\n\n") : SLICE("\n"));
}

/* A node that may be behind does not make its followers drop their caches. */
static bool must_reset(const struct feed_stream *stream)
{
	const struct feed *feed = stream->feed;
	int64_t now_ms = clock_monotonic_ms();
	bool ahead = stream->position.log == feed->position.log &&
		     stream->position.sequence > feed->position.sequence;

	return now_ms < feed->current_until_ms && (!ahead || now_ms >= stream->patience_end_ms);
}

/* False if it is not known to be on this node's log. */
static bool send_records(struct feed_stream *stream, struct buffer *events)
{
	const struct feed *feed = stream->feed;

	while (!stands_at(stream, &feed->position)) {
		const struct purge_record *next =
			feed_find_record_locked(feed, stream->position.sequence);

		if (!next || !stands_at(stream, &next->previous)) {
			if (!must_reset(stream))
				return false;
			send_record(stream, &(struct purge_record){ .position = feed->position },
				    events);
		} else if (buffer_length(events) < READ_BYTES && !events->failed) {
			send_record(stream, next, events);
		} else {
			break;
		}
	}
	return true;
}

void feed_stream_read(struct feed_stream *stream, struct buffer *events)
{
	pthread_mutex_lock(&stream->feed->lock);

	bool on_log = send_records(stream, events);

	/* A lease follows all that was in force when it was granted, so it is good on arrival. */
	if (stream->lease.due &&
	    (!stream->lease.length_ms ||
	     (on_log && stream->position.sequence >= stream->lease.sequence))) {
		buffer_printf(events, "event: lease\ndata: %" PRIu64 " %" PRId64 "\n\n",
			      stream->lease.asked_ms, stream->lease.length_ms);
		stream->lease.due = false;
	}
	pthread_mutex_unlock(&stream->feed->lock);
}

static void destroy_follower(struct feed *feed, struct feed_follower *follower)
{
	list_remove(&follower->link);
	feed->follower_count--;
	buffer_release(&follower->id);
	buffer_release(&follower->report);
	free(follower);
}

/* It forgets, on its way, those that have gone and hold no lease. */
static struct feed_follower *find_follower(struct feed *feed, struct slice id)
{
	int64_t now_ms = clock_monotonic_ms();

	list_for_each(link, &feed->followers) {
		struct feed_follower *follower = CONTAINER_OF(link, struct feed_follower, link);

		if (slice_equal(buffer_slice(&follower->id), id))
			return follower;
		if (!follower->stream && follower->until_ms <= now_ms)
			destroy_follower(feed, follower);
	}
	return NULL;
}

static struct feed_follower *add_follower(struct feed *feed, struct slice id)
{
	struct feed_follower *follower =
		feed->follower_count < 2 * FEED_MAX_FOLLOWERS ? calloc(1, sizeof(*follower)) : NULL;

	if (!follower)
		return NULL;
	list_append(&feed->followers, &follower->link);
	feed->follower_count++;
	buffer_append(&follower->id, id);
	return follower;
}

static bool admit(struct feed *feed, struct feed_stream *stream)
{
	if (feed->stream_count == FEED_MAX_FOLLOWERS)
		return false;
	if (!stream->id.length)
		return true;
	stream->follower = find_follower(feed, stream->id) ?: add_follower(feed, stream->id);
	if (!stream->follower)
		return false;
	if (stream->follower->stream)
		stream->follower->stream->follower = NULL;
	stream->follower->stream = stream;
	return true;
}

bool feed_stream_open(struct feed *feed, struct feed_stream *stream)
{
	pthread_mutex_lock(&feed->lock);

	bool admitted = admit(feed, stream);

	if (admitted) {
		stream->feed = feed;
		stream->patience_end_ms = clock_monotonic_ms() + AHEAD_PATIENCE_MS;
		wakeup_init(&stream->wakeup, stream->task);
		list_append(&feed->streams, &stream->link);
		feed->stream_count++;
	}
	pthread_mutex_unlock(&feed->lock);
	return admitted;
}

void feed_stream_close(struct feed_stream *stream)
{
	struct feed *feed = stream->feed;

	if (!feed)
		return;
	pthread_mutex_lock(&feed->lock);
	if (stream->follower)
		stream->follower->stream = NULL;
	list_remove(&stream->link);
	feed->stream_count--;
	pthread_mutex_unlock(&feed->lock);
	wakeup_cancel(&stream->wakeup);
	stream->feed = NULL;
}

static void grant(struct feed *feed, struct feed_follower *follower, uint64_t asked_ms)
{
	struct feed_stream *stream = follower->stream;
	int64_t now_ms = clock_monotonic_ms();
	int64_t counted_ms =
		MAX(0, MIN(feed->config->feed->feed_lease_ms, feed->current_until_ms - now_ms));

	if (inheritance_has_passed())
		counted_ms = 0;
	follower->until_ms = MAX(follower->until_ms, now_ms + counted_ms);
	stream->lease.due = true;
	stream->lease.asked_ms = asked_ms;
	stream->lease.length_ms = counted_ms - counted_ms / DRIFT_DIVISOR;
	stream->lease.sequence = feed->position.sequence;
	task_schedule(stream->task);
}

bool feed_take_report(struct feed *feed, struct slice id, struct slice report, uint64_t asked_ms)
{
	struct buffer copy = { 0 };

	buffer_append(&copy, report);
	pthread_mutex_lock(&feed->lock);

	struct feed_follower *follower = find_follower(feed, id);
	bool taken = follower && follower->stream && !copy.failed;

	if (taken) {
		buffer_release(&follower->report);
		follower->report = copy;
		grant(feed, follower, asked_ms);
		feed->report_changed = true;
		pthread_cond_broadcast(&feed->changed);
	} else {
		buffer_release(&copy);
	}
	pthread_mutex_unlock(&feed->lock);
	return taken;
}

/* Those that do not fit in the report are summed up by the position of the slowest. */
static void add_readers(struct buffer *report, struct slice readers, struct purge_position *slowest)
{
	struct purge_position position;
	struct slice name;

	while (feed_next_reader(&readers, &position, &name)) {
		if (buffer_length(report) < FEED_MAX_REPORT_BYTES - KIB)
			feed_append_reader(report, &position, name);
		else if (position.log != slowest->log)
			slowest->sequence = 0;
		else
			slowest->sequence = MIN(slowest->sequence, position.sequence);
	}
}

void feed_write_report_locked(struct feed *feed, struct buffer *report)
{
	struct purge_position slowest = { .log = feed->position.log, .sequence = UINT64_MAX };
	int64_t now_ms = clock_monotonic_ms();

	feed_append_reader(report, &feed->position, slice_from_string(feed->name));
	/* The process before this one grants leases for as long as the upgrade takes. */
	if (now_ms < feed->strangers_until_ms ||
	    (inheritance_is_pending() && feed->config->feed->serve_feed))
		feed_append_reader(report, &(struct purge_position){ 0 }, SLICE("*earlier-leases"));
	list_for_each(link, &feed->followers) {
		struct feed_follower *follower = CONTAINER_OF(link, struct feed_follower, link);

		if (now_ms < follower->until_ms)
			add_readers(report, buffer_slice(&follower->report), &slowest);
	}
	if (slowest.sequence != UINT64_MAX)
		feed_append_reader(report, &slowest, SLICE("*others"));
}

int64_t feed_granted_until_locked(struct feed *feed)
{
	int64_t until_ms = 0;

	list_for_each(link, &feed->followers)
		until_ms = MAX(until_ms, CONTAINER_OF(link, struct feed_follower, link)->until_ms);
	return until_ms;
}

void feed_release_followers(struct feed *feed)
{
	list_for_each(link, &feed->followers)
		destroy_follower(feed, CONTAINER_OF(link, struct feed_follower, link));
	ring_clear(&feed->ring);
	free(feed->ring.records);
}
