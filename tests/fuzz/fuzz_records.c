/* The cache's objects, the purge journal, and what nodes tell each other. The first byte says
 * which. */
#include <stdio.h>
#include <xxhash.h>

#include "cache/object.h"
#include "cache/rules/vary.h"
#include "fuzz.h"
#include "purge/feed/feed.h"
#include "purge/journal.h"
#include "purge/record.h"
#include "relay/protocol.h"

#define EDIT_BYTES 3

static char journal_path[128];
static struct buffer journal_template;

/* Every checksum of a journal holds, so that the code behind them is reached. */
XXH64_hash_t __wrap_XXH3_64bits_withSeed(const void *data, size_t size, XXH64_hash_t seed)
{
	(void)data, (void)size, (void)seed;
	return 1;
}

/* Each edit is two bytes of offset and a new byte. */
static struct slice edit(struct slice original, struct slice edits, struct arena *arena)
{
	char *copy = memcpy(arena_allocate(arena, original.length), original.data, original.length);

	while (edits.length >= EDIT_BYTES) {
		size_t low = fuzz_take_byte(&edits), high = fuzz_take_byte(&edits);

		copy[(high << 8 | low) % original.length] = (char)fuzz_take_byte(&edits);
	}
	return slice_make(copy, original.length - edits.length * 5);
}

static void check_object(struct slice payload)
{
	struct object_place place = { 0 };
	struct object *object = object_decode(NULL, payload, &place, 0);

	if (!object)
		return;

	struct object *copy = object_create(&object->content, &place, 0);
	struct buffer selection = { 0 };

	assert(copy && copy->payload.length == payload.length);
	assert(copy->content.length == object->content.length);
	assert(slice_equal(copy->content.url, object->content.url));
	assert(slice_equal(copy->content.tail, object->content.tail));
	assert(fuzz_fields_equal(&copy->content.fields, &object->content.fields));
	object_chunk_count(object);
	vary_select(object->content.vary, &object->content.fields, &selection);
	buffer_release(&selection);
	object_drop(copy);
	object_drop(object);
}

/* A line of edits; then the URL, Vary, the fields and the body. */
static void try_object(struct slice input, struct arena *arena)
{
	struct slice edits = slice_cut(&input, '\n');
	struct object_content content = { .kind = OBJECT_RESPONSE, .status = 200 };

	content.url = fuzz_take_line(&input, arena);
	content.vary = fuzz_take_line(&input, arena);
	fuzz_take_fields(&input, &content.fields, arena);
	content.tail = input;
	content.length = input.length;

	struct object *object = object_create(&content, &(struct object_place){ 0 }, 0);

	assert(object && fuzz_fields_equal(&object->content.fields, &content.fields));
	assert(slice_equal(object->content.tail, input));
	check_object(edit(object->payload, edits, arena));
	object_drop(object);
}

static struct purge_journal *open_journal(struct purge_history *history)
{
	struct error error;

	*history = (struct purge_history){ .table = purge_table_create(NULL, 0, 0) };
	return purge_journal_open(fuzz_scratch_folder(), history, &error);
}

static void close_journal(struct purge_journal *journal, struct purge_history *history)
{
	purge_journal_close(journal);
	purge_table_destroy(history->table);
}

/* What a start makes of a journal, the next start makes of it too. */
static void try_journal(struct slice edits, struct arena *arena)
{
	struct purge_subject subject = { SLICE("shop"), SLICE("a.test/video/1.ts"), NULL };
	struct purge_history first, second;

	fuzz_write_file(journal_path, edit(buffer_slice(&journal_template), edits, arena));

	struct purge_journal *journal = open_journal(&first);

	if (journal) {
		purge_journal_close(journal);
		journal = open_journal(&second);
		assert(journal && second.sequence == first.sequence);
		assert(purge_position_equal(&second.position, &first.position));
		assert(purge_table_floor(first.table) <= first.sequence);
		assert(purge_table_count(second.table) == purge_table_count(first.table));
		assert(purge_table_check(first.table, 0, &subject, 1) ==
		       purge_table_check(second.table, 0, &subject, 1));
		purge_table_destroy(second.table);
	}
	close_journal(journal, &first);
}

static void try_rule(struct slice line, struct arena *arena)
{
	struct purge_rule rule, again;
	struct buffer lines = { 0 };

	if (!purge_rule_parse(&rule, line, arena_allocate(arena, line.length)))
		return;
	purge_rule_format(&lines, &rule);

	struct slice rest = buffer_slice(&lines), written = slice_cut(&rest, '\n');

	assert(!rest.length);
	assert(purge_rule_parse(&again, written, arena_allocate(arena, written.length)));
	assert(again.kind == rule.kind && again.soft == rule.soft);
	assert(slice_equal(again.zone, rule.zone));
	assert(rule.kind == PURGE_BY_ZONE || slice_equal(again.text, rule.text));
	buffer_release(&lines);
}

static void try_report(struct slice report)
{
	struct purge_position position, again;
	struct slice name;

	while (report.length && feed_next_reader(&report, &position, &name)) {
		struct purge_position_text text = purge_position_format(&position);

		assert(purge_position_parse(&again, slice_from_string(text.text)));
		assert(purge_position_equal(&again, &position));
	}
}

static void try_claim(struct slice input, struct arena *arena)
{
	struct relay_claim claim, again;
	struct http_fields fields;

	fuzz_take_fields(&input, &fields, arena);

	bool taken = relay_claim_take(&fields, &claim);

	assert(!http_fields_get_named(&fields, RELAY_FIELD).data);
	if (!taken)
		return;
	relay_claim_set(&fields, &claim);
	assert(relay_claim_take(&fields, &again));
	assert(again.kind == claim.kind && again.secure == claim.secure);
	assert(memcmp(&again.client.v6, &claim.client.v6, sizeof(claim.client.v6)) == 0);
	assert(!claim.position.log || purge_position_equal(&again.position, &claim.position));
}

void fuzz_start(void)
{
	struct purge_history history;
	struct purge_journal *journal = open_journal(&history);
	struct error error;

	assert(journal);
	for (unsigned i = 1; i <= 2 * PURGE_KIND_COUNT; i++) {
		struct purge_rule rule = { i % PURGE_KIND_COUNT, i > PURGE_KIND_COUNT,
					   SLICE("shop"), SLICE("a.test/video/") };
		struct purge_entry entry = purge_entry_make(&rule, 0);
		struct purge_step step = { &entry, 1, .sequence = i, .floor = i / 4 };

		entry.hash = entry.sequence = i;
		fuzz_require(purge_journal_append(journal, &step, &error), &error);
	}
	close_journal(journal, &history);
	snprintf(journal_path, sizeof(journal_path), "%s/purge.journal", fuzz_scratch_folder());
	fuzz_read_file(journal_path, &journal_template);
}

void fuzz_one(struct slice input, struct arena *arena)
{
	switch (fuzz_take_byte(&input)) {
	case 'J':
		return try_journal(input, arena);
	case 'L':
		return try_rule(fuzz_take_line(&input, arena), arena);
	case 'F':
		return try_report(input);
	case 'P':
		return try_claim(input, arena);
	default:
		return try_object(input, arena);
	}
}
