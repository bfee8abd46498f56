/* A parent as the source: its stream of events, and calls to the node that sends the stream. */
#include <inttypes.h>
#include <jansson.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/random.h"
#include "config/schema.h"
#include "purge/feed/client.h"
#include "purge/feed/private.h"

#define MAX_CA_BYTES MIB
#define MAX_BATCH_RECORDS 1024

#define FIRST_RETRY_MS 50
#define LAST_RETRY_MS 1000
#define RENEWALS_PER_LEASE 4

/* How long a call waits for the stream to come back, or goes on without it. */
#define FAILOVER_WAIT_MS 1000

/* The parent may have to try several sources of its own. */
#define TIMEOUTS_PER_CALL 4

struct parent_source {
	struct feed_source source;
	struct feed *feed;
	const struct config_parent *settings;
	struct buffer ca;
	char id[17];

	const char *_Atomic connected; /* the URL that the stream is open to, or NULL */
	_Atomic int64_t renewal_ms;
	atomic_bool cancelled;

	struct feed_client stream, reporter, appender, surveyor;
	pthread_mutex_t surveyor_lock;

	/* The follower's own: records that are yet to be applied, their rules end to end. */
	struct purge_record records[MAX_BATCH_RECORDS];
	size_t record_count;
	struct buffer rules;
	struct purge_position position; /* after them */
	bool was_leased; /* on this stream */
};

static struct parent_source *parent_source(struct feed_source *source)
{
	return CONTAINER_OF(source, struct parent_source, source);
}

/* ---- The stream ---- */

static bool apply_records(struct parent_source *self, struct error *error)
{
	struct slice rest = buffer_slice(&self->rules);
	bool applied = !self->rules.failed || error_set(error, "out of memory");

	for (size_t i = 0; applied && i < self->record_count; i++) {
		self->records[i].rules.data = rest.data;
		rest = slice_skip(rest, self->records[i].rules.length);
	}
	applied = applied &&
		  purge_log_apply(self->feed->purges, self->records, self->record_count, error);
	self->record_count = 0;
	buffer_release(&self->rules);
	return applied;
}

/* Takes lines up to the next of this field. */
static bool next_field(struct slice *lines, struct slice field, struct slice *value)
{
	while (lines->length) {
		*value = slice_cut(lines, '\n');
		if (slice_equal(slice_cut(value, ':'), field)) {
			*value = slice_trim(*value);
			return true;
		}
	}
	return false;
}

static struct slice get_field(struct slice event, struct slice field)
{
	struct slice value;

	return next_field(&event, field, &value) ? value : SLICE("");
}

static bool take_record(struct parent_source *self, struct slice event, bool is_reset,
			struct error *error)
{
	struct purge_record record = { .previous = is_reset ? (struct purge_position){ 0 }
							    : self->position };
	size_t before = buffer_length(&self->rules);

	if (!purge_position_parse(&record.position, get_field(event, SLICE("id"))) ||
	    !record.position.log)
		return error_set(error, "%s: an event has no valid id", self->stream.base);
	for (struct slice line; next_field(&event, SLICE("data"), &line);)
		if (line.length)
			buffer_printf(&self->rules, "%.*s\n", SLICE_PRINT(line));
	record.rules.length = buffer_length(&self->rules) - before;
	self->position = record.position;
	self->records[self->record_count++] = record;
	return self->record_count < MAX_BATCH_RECORDS || apply_records(self, error);
}

static bool take_lease(struct parent_source *self, struct slice data, struct error *error)
{
	uint64_t asked_ms, length_ms;

	if (!slice_to_u64(slice_cut(&data, ' '), &asked_ms) || !slice_to_u64(data, &length_ms) ||
	    asked_ms > (uint64_t)clock_monotonic_ms() || length_ms > INT32_MAX)
		return error_set(error, "%s: a lease is malformed", self->stream.base);
	if (!apply_records(self, error))
		return false;
	if (!length_ms) {
		error_format(error, "%s: it has no lease itself", self->stream.base);
		feed_note_trouble(self->feed, error);
		return self->settings->urls.count == 1; /* another node may have one */
	}
	self->was_leased = true;
	self->renewal_ms = MIN((int64_t)length_ms / RENEWALS_PER_LEASE, LAST_RETRY_MS);
	feed_vouch(self->feed, (int64_t)(asked_ms + length_ms));
	return true;
}

static bool take_hello(struct parent_source *self, struct slice data, struct error *error)
{
	struct feed *feed = self->feed;

	if (!slice_equal(slice_cut(&data, ' '), SLICE(FEED_VERSION)))
		return error_set(error, "%s: its feed is of another version; upgrade this node",
				 self->stream.base);

	json_t *zones = json_object();

	while (data.length) {
		struct slice zone = slice_cut(&data, ' ');

		json_object_setn_new_nocheck(zones, zone.data, zone.length, json_null());
	}
	pthread_mutex_lock(&feed->lock);
	json_decref(feed->parent_zones);
	feed->parent_zones = zones;
	pthread_mutex_unlock(&feed->lock);
	self->connected = self->stream.base;
	feed_report_now(feed);
	return true;
}

static bool take_event(struct parent_source *self, struct slice event, struct error *error)
{
	struct slice type = get_field(event, SLICE("event"));
	bool is_reset = slice_equal(type, SLICE("reset"));

	if (is_reset || slice_equal(type, SLICE("purge")))
		return take_record(self, event, is_reset, error);
	if (slice_equal(type, SLICE("lease")))
		return take_lease(self, get_field(event, SLICE("data")), error);
	if (slice_equal(type, SLICE("hello")))
		return take_hello(self, get_field(event, SLICE("data")), error);
	return true;
}

/* `searched` is how much of an unfinished event is known not to hold its end. */
static bool take_events(struct parent_source *self, size_t *searched, struct error *error)
{
	struct buffer *received = &self->stream.transfer.received;

	while (buffer_length(received) > *searched) {
		struct slice text = buffer_slice(received);
		const char *end = memmem(text.data + *searched, text.length - *searched, "\n\n", 2);

		*searched = end ? 0 : text.length - 1;
		if (!end)
			break;
		text.length = (size_t)(end + 2 - text.data);
		if (!take_event(self, text, error))
			return false;
		buffer_consume(received, text.length);
	}
	return apply_records(self, error);
}

/* Returns when the stream has ended, with the reason. */
static void read_stream(struct parent_source *self, const char *base, struct error *error)
{
	struct feed_client *stream = &self->stream;
	char target[64], header[128];
	size_t searched = 0;

	self->position = purge_log_position(self->feed->purges);
	self->record_count = 0;
	buffer_release(&self->rules);
	(void)snprintf(target, sizeof(target), "/v1/feed?follower=%s", self->id);
	(void)snprintf(header, sizeof(header), "Last-Event-ID: %s",
		       purge_position_format(&self->position).text);
	feed_client_begin(stream, base, target, header, NULL);
	while (stream->transfer.running && !self->cancelled) {
		feed_client_wait(stream);
		if (stream->transfer.running &&
		    clock_monotonic_ms() - stream->transfer.heard_ms > self->settings->timeout_ms)
			transfer_end(&stream->transfer, CURLE_OPERATION_TIMEDOUT);
		if (feed_client_status(stream) == 200 && !take_events(self, &searched, error))
			return;
	}
	feed_client_explain(stream, error);
}

static void follow(struct feed_source *source)
{
	struct parent_source *self = parent_source(source);
	const struct string_list *urls = &self->settings->urls;
	size_t next = random_u64() % urls->count;
	int64_t pause_ms = FIRST_RETRY_MS;
	size_t failures = 0;

	do {
		struct error error;

		self->was_leased = false;
		read_stream(self, urls->items[next], &error);
		self->connected = NULL;

		/* A reload ends the stream, and is no reason to leave the node. */
		if (!self->was_leased || self->stream.transfer.running ||
		    self->stream.transfer.outcome != CURLE_OK)
			next = (next + 1) % urls->count;
		transfer_end(&self->stream.transfer, CURLE_OK);
		failures = self->was_leased ? 0 : failures + 1;
		if (failures >= urls->count)
			feed_note_trouble(self->feed, &error);
		pause_ms =
			failures > urls->count ? MIN(2 * pause_ms, LAST_RETRY_MS) : FIRST_RETRY_MS;
	} while (feed_pause(self->feed, pause_ms));
}

/* ---- Calls ---- */

static const char *await_stream(struct parent_source *self, struct error *error)
{
	int64_t deadline_ms = clock_monotonic_ms() + FAILOVER_WAIT_MS;
	const char *base;

	while (!(base = self->connected) && clock_monotonic_ms() < deadline_ms &&
	       feed_pause(self->feed, FIRST_RETRY_MS))
		continue;
	if (base)
		return base;
	*error = feed_status(self->feed).trouble;
	if (!error->text[0])
		error_format(error, "none of its nodes answers");
	return NULL;
}

/* Takes `input`, which is the body of a POST. The answer, if the status is 200, or NULL. */
static json_t *call(struct parent_source *self, struct feed_client *client, const char *base,
		    const char *path, json_t *input, struct error *error)
{
	int64_t deadline_ms = clock_monotonic_ms() + TIMEOUTS_PER_CALL * self->settings->timeout_ms;
	char *body = json_dumps(input, JSON_COMPACT);

	json_decref(input);
	feed_client_begin(client, base, path, "Content-Type: application/json", body);
	free(body);
	while (client->transfer.running) {
		if (self->connected != base)
			deadline_ms = MIN(deadline_ms, clock_monotonic_ms() + FAILOVER_WAIT_MS);
		if (self->cancelled || clock_monotonic_ms() > deadline_ms)
			transfer_end(&client->transfer, CURLE_OPERATION_TIMEDOUT);
		else
			feed_client_wait(client);
	}

	struct slice text = buffer_slice(&client->transfer.received);
	json_t *answer = client->transfer.outcome == CURLE_OK && feed_client_status(client) == 200
				 ? json_loadb(text.data, text.length, 0, NULL)
				 : NULL;

	if (!answer)
		feed_client_explain(client, error);
	return answer;
}

static struct slice text_of(const json_t *answer, const char *name)
{
	return slice_from_string(json_string_value(json_object_get(answer, name)));
}

static int64_t report(struct feed_source *source, struct slice readers)
{
	struct parent_source *self = parent_source(source);
	const char *base = self->connected;
	struct error error;

	if (!base)
		return self->renewal_ms;

	json_t *input =
		json_pack("{ss sI ss%}", "follower", self->id, "asked",
			  (json_int_t)clock_monotonic_ms(), "report", readers.data, readers.length);
	json_t *answer = call(self, &self->reporter, base, "/v1/feed/report", input, &error);

	if (!answer && purge_log_standing(self->feed->purges) != PURGE_CURRENT)
		feed_note_trouble(self->feed, &error);
	json_decref(answer);
	return self->renewal_ms;
}

static enum purge_result append(struct feed_source *source, struct slice rules,
				struct purge_position *position, struct error *error)
{
	struct parent_source *self = parent_source(source);
	struct feed_client *client = &self->appender;
	const char *base = await_stream(self, error);

	if (!base)
		return PURGE_UNAVAILABLE;

	json_t *answer = call(self, client, base, "/v1/feed/purge",
			      json_pack("{ss%}", "rules", rules.data, rules.length), error);
	bool taken = purge_position_parse(position, text_of(answer, "position")) && position->log;
	long status = feed_client_status(client);

	json_decref(answer);
	if (taken)
		return PURGE_DONE;
	feed_client_explain(client, error);
	if (!status)
		return feed_client_has_sent(client) ? PURGE_UNCERTAIN : PURGE_UNAVAILABLE;
	return status / 100 == 4 || status == 503 ? PURGE_UNAVAILABLE : PURGE_UNCERTAIN;
}

static bool survey(struct feed_source *source, struct buffer *readers, struct error *error)
{
	struct parent_source *self = parent_source(source);
	const char *base = await_stream(self, error);

	if (!base)
		return false;
	pthread_mutex_lock(&self->surveyor_lock);

	json_t *answer = call(self, &self->surveyor, base, "/v1/feed/survey", NULL, error);
	struct slice found = text_of(answer, "report");

	if (!found.length)
		feed_client_explain(&self->surveyor, error);
	pthread_mutex_unlock(&self->surveyor_lock);
	buffer_append(readers, found);
	json_decref(answer);
	return found.length;
}

static void cancel(struct feed_source *source)
{
	parent_source(source)->cancelled = true;
}

static void destroy(struct feed_source *source)
{
	struct parent_source *self = parent_source(source);

	feed_client_release(&self->stream);
	feed_client_release(&self->reporter);
	feed_client_release(&self->appender);
	feed_client_release(&self->surveyor);
	buffer_release(&self->rules);
	buffer_release(&self->ca);
	free(self);
}

static bool open_clients(struct parent_source *self, const struct config_flags *flags,
			 struct error *error)
{
	struct feed_client *const clients[] = { &self->stream, &self->reporter, &self->appender,
						&self->surveyor };

	if (self->settings->ca &&
	    !reader_read_file(flags, self->settings->ca, MAX_CA_BYTES, &self->ca, error))
		return false;
	if (self->settings->ca && !buffer_length(&self->ca))
		return error_set(error, "%s is empty; it must hold the parent's authority",
				 self->settings->ca);
	for (size_t i = 0; i < ARRAY_LENGTH(clients); i++)
		if (!feed_client_init(clients[i], self->settings, buffer_slice(&self->ca)))
			return error_set(error, "cannot set up libcurl for the parent");
	return true;
}

struct feed_source *feed_parent_create(struct feed *feed, const struct config_flags *flags,
				       struct error *error)
{
	const struct config_parent *settings = feed->config->feed->parent;
	struct parent_source *self = calloc(1, sizeof(*self));

	if (!self) {
		error_format(error, "out of memory");
		return NULL;
	}
	self->source = (struct feed_source){ "the parent", 2 * settings->timeout_ms,
					     follow,	   report,
					     append,	   survey,
					     cancel,	   destroy };
	self->feed = feed;
	self->settings = settings;
	self->renewal_ms = LAST_RETRY_MS / RENEWALS_PER_LEASE;
	pthread_mutex_init(&self->surveyor_lock, NULL);
	(void)snprintf(self->id, sizeof(self->id), "%016" PRIx64, random_u64());
	if (open_clients(self, flags, error))
		return &self->source;
	destroy(&self->source);
	return NULL;
}
