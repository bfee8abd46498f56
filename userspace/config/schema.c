#include "config/schema.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "config/advice.h"

#define LONGEST_WORD 64
#define READ_STEP_BYTES (16 * KIB)

struct any_list {
	char *items;
	size_t count;
};

static void describe(const struct reader *reader, unsigned line, const char *severity,
		     const char *cause, struct error *text)
{
	struct error subject = { "" };

	if (reader->subject.length)
		error_format(&subject, "%s \"%.*s\": ", reader->noun,
			     (int)MIN(reader->subject.length, LONGEST_WORD), reader->subject.data);
	if (reader->flag)
		error_format(text, "--%s: %s%s", reader->flag, severity, cause);
	else if (!line)
		error_format(text, "%s%s", severity, cause);
	else
		error_format(text, "%s:%u: %s%s%s%s%s", reader->flags->file, line, severity,
			     subject.text, reader->key ? reader->key->name : "",
			     reader->key ? ": " : "", cause);
}

void reader_report(struct reader *reader, unsigned line, const char *format, ...)
{
	char cause[sizeof(reader->error->text)];
	va_list arguments;

	va_start(arguments, format);
	(void)vsnprintf(cause, sizeof(cause), format, arguments);
	va_end(arguments);
	describe(reader, line, "", cause, reader->error);
}

void reader_warn(struct reader *reader, unsigned line, const char *format, ...)
{
	struct error cause, warning;
	va_list arguments;

	if (!reader->flags->warn)
		return;
	va_start(arguments, format);
	(void)vsnprintf(cause.text, sizeof(cause.text), format, arguments);
	va_end(arguments);
	describe(reader, line, "warning: ", cause.text, &warning);
	reader->flags->warn(reader->flags->context, warning.text);
}

void *reader_allocate(struct reader *reader, const struct document_node *node, size_t size)
{
	void *memory = arena_allocate_zeroed(reader->arena, size);

	if (!memory)
		reader_report(reader, node->line, "out of memory");
	return memory;
}

void reader_keep(struct reader *reader, struct config_resource *resource,
		 void (*release)(struct config_resource *resource))
{
	*resource = (struct config_resource){ release, reader->memory->resources };
	reader->memory->resources = resource;
}

bool reader_read_file(const struct config_flags *flags, const char *path, size_t limit_bytes,
		      struct buffer *contents, struct error *error)
{
	int fd = flags->open_file ? flags->open_file(flags->context, path)
				  : open(path, O_RDONLY | O_CLOEXEC);
	int failure = fd < 0 ? errno : 0;

	for (ssize_t count = 1; !failure && count && buffer_length(contents) <= limit_bytes;) {
		char *room = buffer_reserve(contents, READ_STEP_BYTES);

		count = room ? read(fd, room, READ_STEP_BYTES) : -1;
		if (count >= 0)
			buffer_commit(contents, (size_t)count);
		else if (!room || errno != EINTR)
			failure = room ? errno : ENOMEM;
	}
	if (fd >= 0)
		close(fd);
	if (failure)
		return error_set(error, "cannot read %s: %s", path, strerror(failure));
	return buffer_length(contents) <= limit_bytes ||
	       error_set(error, "%s is larger than %zu KiB", path, (size_t)(limit_bytes / KIB));
}

/* Insertions, deletions, changes and swaps of neighbours, ignoring letter case. */
static size_t edit_distance(struct slice a, struct slice b)
{
	uint8_t cost[LONGEST_WORD + 1][LONGEST_WORD + 1];

	for (size_t i = 0; i <= a.length; i++) {
		for (size_t j = 0; j <= b.length; j++) {
			if (!i || !j) {
				cost[i][j] = (uint8_t)(i + j);
				continue;
			}

			char x = ascii_lower(a.data[i - 1]), y = ascii_lower(b.data[j - 1]);
			int best = MIN(cost[i - 1][j], cost[i][j - 1]) + 1;

			best = MIN(best, cost[i - 1][j - 1] + (x != y));
			if (i > 1 && j > 1 && x == b.data[j - 2] && y == a.data[i - 2])
				best = MIN(best, cost[i - 2][j - 2] + 1);
			cost[i][j] = (uint8_t)best;
		}
	}
	return cost[a.length][b.length];
}

void suggestion_consider(struct suggestion *suggestion, const char *candidate)
{
	struct slice word = suggestion->word, other = slice_from_string(candidate);

	if (word.length > LONGEST_WORD || other.length > LONGEST_WORD)
		return;

	size_t distance = edit_distance(word, other);
	bool is_part =
		MIN(word.length, other.length) >= 3 &&
		distance == MAX(word.length, other.length) - MIN(word.length, other.length) &&
		(strcasestr(candidate, word.data) || strcasestr(word.data, candidate));

	if ((is_part || distance <= MAX(1, other.length / 3)) &&
	    (!suggestion->best || distance < suggestion->distance)) {
		suggestion->best = candidate;
		suggestion->distance = distance;
	}
}

const struct key *schema_find_key(const struct value_type *section, const char *name)
{
	for (const struct key *key = section->keys; key && key->name; key++)
		if (strcmp(key->name, name) == 0)
			return key;
	return NULL;
}

void schema_append_word(struct error *list, const char *word)
{
	size_t length = strlen(list->text);

	(void)snprintf(list->text + length, sizeof(list->text) - length, "%s%s", length ? ", " : "",
		       word);
}

static bool read_choice(struct reader *reader, const char *const *choices,
			const struct document_node *node, unsigned *value)
{
	struct error known = { "" };

	for (*value = 0; choices[*value]; ++*value) {
		if (slice_equal_nocase(node->text, slice_from_string(choices[*value])))
			return true;
		schema_append_word(&known, choices[*value]);
	}
	return reader_fail(reader, node, "\"%.64s\" is not one of %s", node->text.data, known.text);
}

/* NOLINTBEGIN(misc-no-recursion): as deep as the tables, which have no cycle */

static bool read_absent_key(struct reader *reader, const struct key *key,
			    const struct document_node *section, void *owner)
{
	struct document_node node = { .kind = DOCUMENT_MAPPING, .line = section->line };

	if (key->flags & KEY_REQUIRED)
		return reader_fail(reader, section, "\"%s\" is missing: %s", key->name, key->help);
	if (!key->fallback)
		return true;
	if (strcmp(key->fallback, "{}") != 0) {
		node.kind = DOCUMENT_TEXT;
		node.text = slice_from_string(key->fallback);
	}
	return schema_read_key(reader, key, &node, owner);
}

static bool read_override(struct reader *reader, const struct value_type *section,
			  const struct document_node *mapping, size_t index, void *value)
{
	const struct document_node *name = mapping->items[index], *node = mapping->items[index + 1];
	const struct key *key =
		section->overrides ? schema_find_key(section->overrides, name->text.data) : NULL;

	if (!key) {
		advice_refuse_key(reader, section, mapping, name);
		return false;
	}
	if (key->flags & KEY_FIXED)
		return reader_fail(reader, name, "\"%s\" cannot be set here; move it one level up",
				   key->name);
	return schema_read_key(reader, key, node, value);
}

static bool read_keys(struct reader *reader, const struct value_type *section,
		      const struct document_node *node, void *value)
{
	bool is_mapping = node->kind == DOCUMENT_MAPPING;

	if (!is_mapping && !section->main_key)
		return reader_fail(reader, node, "expected keys such as \"%s: ...\", not %s",
				   section->keys->name,
				   node->kind == DOCUMENT_LIST ? "a list" : "a single value");
	for (size_t i = 0; is_mapping && i < node->count; i += 2)
		if (!schema_find_key(section, node->items[i]->text.data) &&
		    !read_override(reader, section, node, i, value))
			return false;
	for (const struct key *key = section->keys; key->name; key++) {
		const struct document_node *given = document_find(node, key->name);

		if (!is_mapping && strcmp(key->name, section->main_key) == 0)
			given = node;
		if (given ? !schema_read_key(reader, key, given, value)
			  : !read_absent_key(reader, key, node, value))
			return false;
	}
	return true;
}

static bool read_value(struct reader *reader, const struct value_type *type,
		       const struct document_node *node, void *value)
{
	bool ok;

	if (node->kind == DOCUMENT_NOTHING)
		return reader_fail(reader, node,
				   "the value is missing; give one or remove the line");
	if (type->keys && (node->kind != DOCUMENT_TEXT || !type->read))
		ok = read_keys(reader, type, node, value);
	else if (node->kind != DOCUMENT_TEXT && !type->takes_any_node)
		ok = reader_fail(reader, node, "expected a single value, not %s",
				 node->kind == DOCUMENT_LIST ? "a list" : "keys");
	else if (type->choices)
		ok = read_choice(reader, type->choices, node, value);
	else
		ok = type->read(reader, node, value);
	return ok && (!type->finish || type->finish(reader, node, value));
}

bool schema_read(struct reader *reader, const struct value_type *type,
		 const struct document_node *node, void *value)
{
	const struct reader outside = *reader;

	if (type->keys) {
		reader->outer_section = reader->section;
		reader->section = type;
	}
	if (type->noun) {
		reader->noun = type->noun;
		reader->subject = *(const struct slice *)value;
		reader->key = NULL;
	}

	bool ok = read_value(reader, type, node, value);

	if (ok && type->review && reader->flags->warn)
		type->review(reader, node, value);
	reader->section = outside.section;
	reader->outer_section = outside.outer_section;
	reader->noun = outside.noun;
	reader->subject = outside.subject;
	reader->key = outside.key;
	return ok;
}

static bool read_list(struct reader *reader, const struct key *key,
		      const struct document_node *node, struct any_list *list)
{
	bool is_list = node->kind == DOCUMENT_LIST;

	list->count = is_list ? node->count : 1;
	if (!list->count && key->flags & (KEY_REQUIRED | KEY_NOT_EMPTY))
		return reader_fail(reader, node, "the list is empty");
	list->items = reader_allocate(reader, node, list->count * key->type->size);
	for (size_t i = 0; list->items && i < list->count; i++)
		if (!schema_read(reader, key->type, is_list ? node->items[i] : node,
				 list->items + i * key->type->size))
			return false;
	return list->items != NULL;
}

static bool read_named(struct reader *reader, const struct key *key,
		       const struct document_node *node, struct any_list *list)
{
	if (node->kind != DOCUMENT_MAPPING)
		return reader_fail(reader, node, "expected \"NAME: ...\" lines, without dashes: %s",
				   key->help);
	list->count = node->count / 2;
	list->items = reader_allocate(reader, node, list->count * key->type->size);
	for (size_t i = 0; list->items && i < list->count; i++) {
		const struct document_node *name = node->items[2 * i];
		struct document_node value = *node->items[2 * i + 1];
		struct slice copy = arena_copy(reader->arena, name->text);
		char *item = list->items + i * key->type->size;

		memcpy(item, &copy, sizeof(copy));
		value.line = name->line;
		if (!schema_read(reader, key->type, &value, item))
			return false;
	}
	return list->items != NULL;
}

bool schema_read_key(struct reader *reader, const struct key *key, const struct document_node *node,
		     void *owner)
{
	const struct key *outer = reader->key;
	char *member = memset((char *)owner + key->offset, 0, key->size);
	bool ok;

	reader->key = key;
	if (key->flags & (KEY_LIST | KEY_NAMED)) {
		struct any_list list = { 0 };

		assert(key->size == sizeof(list));
		ok = (key->flags & KEY_LIST ? read_list : read_named)(reader, key, node, &list);
		memcpy(member, &list, sizeof(list));
	} else if (key->flags & KEY_POINTER) {
		void *value = reader_allocate(reader, node, key->type->size);

		ok = value && schema_read(reader, key->type, node, value);
		memcpy(member, &value, sizeof(value));
	} else {
		assert(key->size == key->type->size);
		ok = schema_read(reader, key->type, node, member);
	}
	reader->key = outer;
	return ok;
}

/* NOLINTEND(misc-no-recursion) */

/* NOLINTNEXTLINE(misc-no-recursion): the tables have no cycle */
static void list_restarts(const struct key *keys, const char *prefix, const char *running,
			  const char *wanted, struct error *list)
{
	for (const struct key *key = keys; key && key->name; key++) {
		const char *a = running + key->offset, *b = wanted + key->offset;
		char name[2 * LONGEST_WORD];

		(void)snprintf(name, sizeof(name), "%s%s%s", prefix, *prefix ? "." : "", key->name);
		if (key->is_same && !key->is_same(a, b, key->size))
			schema_append_word(list, name);
		if (!key->is_same && !(key->flags & (KEY_LIST | KEY_NAMED | KEY_POINTER)))
			list_restarts(key->type->keys, name, a, b, list);
	}
}

void schema_list_restarts(const struct value_type *section, const void *running, const void *wanted,
			  struct error *list)
{
	list_restarts(section->keys, "", running, wanted, list);
}

const struct document_node *schema_place(const struct document_node *section, const char *key,
					 bool is_replaced)
{
	return (is_replaced ? NULL : document_find(section, key)) ?: &document_nowhere;
}

uint64_t schema_given_keys(const struct value_type *section, const struct document_node *node)
{
	uint64_t given = 0;

	for (size_t i = 0; section->keys[i].name; i++) {
		assert(i < 64);
		given |= (uint64_t) !!document_find(node, section->keys[i].name) << i;
	}
	return given;
}

uint64_t schema_key_bit(const struct value_type *section, const char *name)
{
	return UINT64_C(1) << (schema_find_key(section, name) - section->keys);
}

void schema_inherit(const struct value_type *section, uint64_t given, void *heir, const void *from)
{
	for (const struct key *key = section->keys; key->name; key++, given >>= 1)
		if (!(given & 1))
			memcpy((char *)heir + key->offset, (const char *)from + key->offset,
			       key->size);
}
