/*
 * A node that follows the purges of a parent or of etcd. The first byte says how answers are split
 * into packets; then come the answers, separated by "~". For etcd, <text> stands for its base64.
 */
#include <openssl/evp.h>

#include "base/clock.h"
#include "parts.h"
#include "purge/feed/private.h"
#include "wire.h"

#define MAX_ANSWERS 16

#define CONFIG(keys)                                                                      \
	"{zones: {a: {hosts: a, origin: 'http://127.0.0.1:1'}}, state_directory: /state," \
	" certificates: &files {chain: a, key: a}, admin: {listen: '127.0.0.1:2',"        \
	" tokens: {name: a, role: read, secret: 0123456789abcdef}}, " keys "}"
#define CHILD_CONFIG                                               \
	CONFIG("purge: {serve_feed: on, name: a, parent: {token: " \
	       "0123456789abcdef, urls: 'https://127.0.0.1:1'}}")
#define MEMBER_CONFIG                                                                      \
	CONFIG("purge: {serve_feed: on}, cluster: {node: a, listen: '127.0.0.1:3', ca: a," \
	       " certificate: *files, etcd: {endpoints: 'https://127.0.0.1:1'}}")

static const struct purge_position first_position = { .log = 1 };
static struct config *child_config, *member_config;
static struct purge_log *purges;

struct script {
	struct slice answers[MAX_ANSWERS];
	size_t count, step_bytes;
};

/* What came into force. */
struct outcome {
	struct purge_position position;
	struct buffer records;
	bool was_reset, went_back, was_cut;
	struct buffer events; /* that a follower of this node is sent */
};

static struct outcome *outcome;
static typeof(((struct purge_link *)NULL)->applied) tell_feed;

bool __wrap_feed_pause(struct feed *feed, int64_t duration_ms)
{
	(void)feed, (void)duration_ms;
	return wire_has_answers();
}

/* Without a timeout the client does not wait for an election. */
struct etcd *__wrap_cluster_connect(const struct cluster *cluster, struct error *error)
{
	(void)cluster;
	return etcd_create(&(struct etcd_options){ member_config->cluster->etcd.endpoints.items, 1,
						   .cluster = "c" },
			   error);
}

struct cluster_lease __wrap_cluster_lease(struct cluster *cluster)
{
	(void)cluster;
	return (struct cluster_lease){ .id = 1, .held_until_ms = clock_monotonic_ms() + 1000 };
}

void feeds_start(void)
{
	struct error error;

	child_config = fuzz_parse_config(CHILD_CONFIG);
	member_config = fuzz_parse_config(MEMBER_CONFIG);
	purges = purge_log_open(NULL, &error);
	fuzz_require(purges, &error);
}

static void note_rules(struct slice lines)
{
	char *scratch = malloc(lines.length + 1);
	struct purge_rule rule;

	while (lines.length) {
		assert(purge_rule_parse(&rule, slice_cut(&lines, '\n'), scratch));
		purge_rule_format(&outcome->records, &rule);
	}
	free(scratch);
}

/* A record follows on from the one before, unless it purges everything. */
static void note_records(struct purge_link *link, const struct purge_record *records, size_t count)
{
	for (const struct purge_record *record = records; record < records + count; record++) {
		if (record->previous.log) {
			assert(purge_position_equal(&record->previous, &outcome->position));
			outcome->went_back |=
				record->position.sequence <= record->previous.sequence;
		} else {
			assert(purge_log_status(purges).floor == purge_log_sequence(purges));
			outcome->was_reset = true;
		}
		outcome->position = record->position;
		buffer_printf(&outcome->records, "%s\n",
			      purge_position_format(&record->position).text);
		note_rules(record->rules);
	}
	tell_feed(link, records, count);
}

static struct feed *open_feed(const struct config *config, const struct script *script,
			      struct outcome *noted)
{
	struct error error;

	wire_play(script->answers, script->count, script->step_bytes);

	struct feed *feed = feed_create(config, NULL, &(struct config_flags){ 0 }, &error);

	fuzz_require(feed && feed_attach(feed, purges, &error) &&
			     purge_log_apply(purges,
					     &(struct purge_record){ .position = first_position },
					     1, &error),
		     &error);
	feed->source = feed->source ?: feed_etcd_create(feed, &error);
	*noted = (struct outcome){ .position = first_position };
	outcome = noted;
	tell_feed = feed->link.applied;
	feed->link.applied = note_records;
	return feed;
}

static void close_feed(struct feed *feed)
{
	outcome->was_cut = wire_was_cut();
	feed_destroy(feed);
	wire_stop();
}

static void relay(struct feed *feed, struct buffer *events)
{
	struct task task;
	struct feed_stream stream = { .task = &task, .position = first_position };

	task_init(&task, NULL);
	feed_vouch(feed, clock_monotonic_ms() + 1000);
	assert(feed_stream_open(feed, &stream));
	feed_stream_read(&stream, events);
	feed_stream_close(&stream);
}

static void follow(const struct config *config, const struct script *script, struct outcome *noted)
{
	struct feed *feed = open_feed(config, script, noted);

	feed->source->follow(feed->source);
	relay(feed, &noted->events);
	close_feed(feed);
}

static void release(struct outcome *noted)
{
	buffer_release(&noted->records);
	buffer_release(&noted->events);
}

/* A node that follows this one gets to the same place, by the same rules. */
static void check_follower(const struct outcome *parent)
{
	struct script script = { { buffer_slice(&parent->events) }, 1, SIZE_MAX };
	struct outcome child;

	if (parent->went_back || !buffer_length(&parent->records))
		return;
	follow(child_config, &script, &child);
	assert(purge_position_equal(&child.position, &parent->position));
	assert(parent->was_reset ||
	       slice_equal(buffer_slice(&child.records), buffer_slice(&parent->records)));
	release(&child);
}

static struct script take_script(struct slice input)
{
	struct script script = { .step_bytes = 1 + fuzz_take_byte(&input) };

	while (input.length && script.count < MAX_ANSWERS)
		script.answers[script.count++] = slice_cut(&input, '~');
	return script;
}

void try_parent_feed(struct slice input, struct arena *arena)
{
	struct script script = take_script(input);
	struct outcome split, whole;

	(void)arena;
	follow(child_config, &script, &split);
	script.step_bytes = SIZE_MAX;
	follow(child_config, &script, &whole);

	/* A malformed event also drops the records that came in the same packet. */
	assert(whole.was_cut || split.was_cut ||
	       slice_equal(buffer_slice(&whole.records), buffer_slice(&split.records)));
	check_follower(&split);
	release(&split);
	release(&whole);
}

static struct slice with_base64(struct slice text, struct arena *arena)
{
	char *start = arena_allocate(arena, 2 * text.length + 1), *end = start;

	while (text.length) {
		struct slice plain = slice_cut(&text, '<'), bytes = slice_cut(&text, '>');

		end = mempcpy(end, plain.data, plain.length);
		if (bytes.length)
			end += EVP_EncodeBlock((uint8_t *)end, (const uint8_t *)bytes.data,
					       (int)bytes.length);
	}
	return slice_make(start, (size_t)(end - start));
}

void try_etcd_feed(struct slice input, struct arena *arena)
{
	struct script script = take_script(with_base64(input, arena));
	struct outcome noted;

	follow(member_config, &script, &noted);
	check_follower(&noted);
	release(&noted);
}

/* The answers to a survey, and then to a purge. */
void try_etcd_calls(struct slice input, struct arena *arena)
{
	struct script script = take_script(with_base64(input, arena));
	struct outcome noted;
	struct feed *feed = open_feed(member_config, &script, &noted);
	struct purge_position position = { 0 };
	struct buffer report = { 0 };
	struct error error = { "" };

	assert(feed->source->survey(feed->source, &report, &error) || error.text[0]);
	error.text[0] = '\0';
	if (feed->source->append(feed->source, SLICE("zone hard a\n"), &position, &error) ==
	    PURGE_DONE)
		assert(position.log);
	else
		assert(error.text[0]);
	buffer_release(&report);
	close_feed(feed);
}

/* No made-up position of a child passes; one that a child stamps does. */
void try_fetch_fields(struct slice input, struct arena *arena)
{
	struct purge_position position;
	struct http_fields fields;
	struct outcome noted;
	struct feed *feed = open_feed(child_config, &(struct script){ 0 }, &noted);

	fuzz_take_fields(&input, &fields, arena);
	assert(!feed_take_position(child_config, &fields, &position));
	feed_stamp(feed, &(struct purge_position){ 0 }, &fields);
	assert(feed_take_position(child_config, &fields, &position));
	assert(purge_position_equal(&position, &first_position));
	assert(!feed_take_position(child_config, &fields, &position));
	close_feed(feed);
}
